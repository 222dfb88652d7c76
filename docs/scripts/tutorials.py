"""Writes each tutorial's notebook from its page, runs it, and keeps the pictures that the page shows."""

import re
import shutil
import tempfile
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).parents[1]
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
PICTURE = re.compile(r"^!\[.*\]\(\.\./figures/(.+)\)$", re.MULTILINE)
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook_of(page):
    """Each picture becomes a cell that shows the file which the reader's own run has just saved."""
    text = PICTURE.sub(r'```python\nImage("\1")\n```', page.read_text("utf-8"))
    text = text.replace("```python\n", "```python\nfrom IPython.display import Image\n", 1)
    # A notebook would otherwise show the same picture twice.
    text = re.sub(r"^(figure\.savefig\(.*\))$", r"\1\nplt.close(figure)", text, flags=re.MULTILINE)
    text = re.sub(r"^(jf\.plot_fix\(.*\))$", r"\1;", text, flags=re.MULTILINE)
    text = re.sub(r"^```sh\n(.*?)```", r"```text\n\1```", text, flags=re.MULTILINE | re.DOTALL)
    cells = jupytext.reads(text, "md").cells
    for number, cell in enumerate(cells):
        cell.id, cell.metadata = str(number), {}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def run(page, folder):
    NotebookClient(notebook_of(page), resources={"metadata": {"path": str(folder)}}).execute()


if __name__ == "__main__":
    for page in TUTORIALS:
        nbformat.write(notebook_of(page), page.with_suffix(".ipynb"))
        with tempfile.TemporaryDirectory() as folder:
            run(page, folder)
            for name in PICTURE.findall(page.read_text("utf-8")):
                shutil.copy(Path(folder, name), DOCS / "figures")
