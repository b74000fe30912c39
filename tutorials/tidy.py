"""Take the kernel's temporary paths and timings out of the saved notebooks."""

import re
from pathlib import Path

import nbformat

if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.ipynb"):
        notebook = nbformat.read(path, 4)
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            cell.metadata.pop("execution", None)
            for output in cell.get("outputs", ()):
                if "text" in output:
                    output["text"] = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output["text"])
        nbformat.write(notebook, path)
