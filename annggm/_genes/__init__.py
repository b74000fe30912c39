"""What is known of genes from outside a study: their symbols, and the sets that they belong to."""
