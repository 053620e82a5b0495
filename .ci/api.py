"""Compare the public API, as rustdoc shows it, with tests/surface/api.txt. UPDATE_SURFACE=1 writes that again.

usage: api.py DOC_FOLDER
"""

import difflib
import html
import os
import re
import sys
from pathlib import Path

LISTING = Path(__file__).resolve().parent.parent / "tests/surface/api.txt"
# What follows is the same for every type, or is a dependency's.
NOT_OURS = re.compile(r'<h2 id="(synthetic-implementations|blanket-implementations|implementors|deref-methods)')
DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)
HEADER = re.compile(r'<h([34]) class="code-header">(.*?)</h\1>', re.DOTALL)
REEXPORT = re.compile(r"<code>(pub use .*?)</code>", re.DOTALL)


def plain(markup: str) -> str:
    markup = re.sub(r"<summary.*?</summary>", "", markup).replace("<div", " <div")
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())
    # Other crates can neither build nor take apart such a struct, so its private fields are no part of the API.
    return text.replace("(/* private fields */);", ";") if text.startswith("#[non_exhaustive]") else text


def entries(page: str) -> list[str]:
    """An item's declaration, its own methods, and the traits that it implements."""
    page = NOT_OURS.split(page)[0]
    lines = [plain(found) for found in DECLARATION.findall(page) + REEXPORT.findall(page)]
    for level, header in HEADER.findall(page):
        text = plain(header)
        if text.startswith("pub " if level == "4" else "impl") and (level == "4" or " for " in text):
            lines.append(text)
    return lines


def listing(root: Path) -> str:
    text = ""
    for page in sorted(root.rglob("*.html")):
        name, content = page.relative_to(root).with_suffix("").as_posix(), page.read_text()
        if name.startswith("prelude/") and name != "prelude/index":
            text += f"{name}\n"
        elif name != "all" and "Redirecting to" not in content:
            text += "".join([f"{name}\n", *(f"    {line}\n" for line in entries(content))])
    return text


def main(doc: Path) -> None:
    found = listing(doc / "kindling")
    if "UPDATE_SURFACE" in os.environ:
        LISTING.write_text(found)
    changes = list(difflib.unified_diff(LISTING.read_text().splitlines(), found.splitlines(), lineterm="", n=1))
    if changes:
        sys.exit("\n".join([*changes, "The public API has changed. If that is meant, run this with UPDATE_SURFACE=1."]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
