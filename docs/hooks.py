"""Lets MkDocs build the site from pages that are written to be read as plain Markdown."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
# Files outside docs/ that its pages link to, and their places in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CITATION.cff": "CITATION.txt",
    "LICENSE": "LICENSE.txt",
    "runs/examples/rural/NOTICE.md": "NOTICE.txt",
}
# A page that is opened from disk may not load a worker's file, but may start one from its text.
WORKER = """const FileWorker = Worker;
window.Worker = function () { return new FileWorker(URL.createObjectURL(new Blob([%s]))); };
"""


def on_files(files: Files, config: dict) -> None:
    """Add the README and its neighbours, with their links turned to the site's places."""
    for source, place in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for other, there in OUTSIDE.items():
            text = text.replace(f"]({other}", f"]({there}")
        files.append(File.generated(config, place, content=text))
    # The name keeps the offline plugin from fetching a script for this job from the web.
    worker = next(file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri))
    script = WORKER % json.dumps(worker.content_string)
    files.append(File.generated(config, "iframe-worker.js", content=script))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Show a block's `file=NAME` as its title, and follow links out of docs/."""
    for source, place in OUTSIDE.items():
        markdown = markdown.replace(f"](../{source}", f"]({place}")
    return re.sub(r"^(```\w+) file=(\S+)$", r'\1 title="\2"', markdown, flags=re.MULTILINE)
