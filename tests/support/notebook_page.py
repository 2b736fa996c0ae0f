"""Run this file to write the tutorial's notebook from its page."""

import json
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "first-study.md"
NOTEBOOK = PAGE.with_suffix(".ipynb")
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def render():
    text = PAGE.read_text(encoding="utf-8")
    cells = []
    for number, part in enumerate(re.split(r"^```python\n(.*?)^```$", text, flags=re.M | re.S)):
        if number % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            cell = {"cell_type": "markdown"}
            part = re.sub(r"\A\s*!\[.*", "", part)  # the cell above draws this picture
        lines = part.strip().splitlines(keepends=True)
        cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": lines})
    notebook = {"cells": cells, "metadata": {"kernelspec": KERNEL}}
    notebook |= {"nbformat": 4, "nbformat_minor": 5}
    return json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    NOTEBOOK.write_text(render(), encoding="utf-8")
