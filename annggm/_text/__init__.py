"""From bytes to a table as it lies in the file, before anything is known of genes or samples."""
