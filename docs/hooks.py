"""What the site needs beyond MkDocs: pages from outside docs/, their links, formulas, and our docstring template."""

import ast
import html
import posixpath
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
# Each page that is made from a file outside docs/, by that file's path in the repository.
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"} | {
    f"examples/{path.name}": f"examples/{path.stem}.md" for path in ROOT.glob("examples/*.py")
}
SOURCES = {page: source for source, page in PAGES.items()}


def tutorial(path: Path) -> str:
    """A script as Markdown. Its bare strings are the text, and what lies between them is the code."""
    lines, parts, done = path.read_text(encoding="utf-8").splitlines(), [], 0
    for node in ast.parse("\n".join(lines)).body:
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            code = "\n".join(lines[done : node.lineno - 1]).strip()
            parts += [f"```python\n{code}\n```"] * bool(code) + [node.value.value.strip()]
            done = node.end_lineno
    if "".join(lines[done:]).strip():
        raise ValueError(f"{path} must end with text")
    footer = f'The code of this page is one script, <a href="{path.name}" download>examples/{path.name}</a>.'
    note = (
        "It saves its pictures in the folder that you run it from. Rounding may move the last digits of your results."
    )
    return "\n\n".join([*parts, "---", f"{footer} {note}"])


def on_files(files, config):
    for source, page in PAGES.items():
        path = ROOT / source
        is_script = path.suffix == ".py"
        files.append(File.generated(config, page, content=tutorial(path) if is_script else path.read_text("utf-8")))
        if is_script:
            files.append(File.generated(config, source, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository's layout, and are turned into the site's."""
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def moved(link):
        target = posixpath.normpath(posixpath.join(folder, link[1]))
        return "](" + posixpath.relpath(PAGES.get(target, target.removeprefix("docs/")), posixpath.dirname(here) or ".")

    return re.sub(r"\]\(([\w./-]+\.(?:md|py|png))(?=[)#])", moved, markdown)


def on_page_content(content, **_):
    """Formulas become MathML, which browsers draw with no script and no network."""

    def drawn(found):
        formula = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        return f'<{found[1]} class="formula">{formula}</{found[1]}>'

    content = re.sub(r'(<li class="doc-section-item field-body">)\s*–', r"\1", content)  # a class's Returns has no type
    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content, flags=re.DOTALL)


class Template(griffe.Extension):
    """Fits the docstrings to mkdocstrings, and hides the methods that are not written for users."""

    def on_instance(self, *, obj, **_):
        if obj.docstring is None:
            return
        text = obj.docstring.value
        obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)
        if obj.is_function and obj.parent.is_class and not re.search(r"^(Args|Returns):$", text, re.MULTILINE):
            obj.docstring = None

    def on_package(self, *, pkg, **_):
        # A module hides the function of the same name that its package exports, as solving/solve.py does.
        for name, alias in list(pkg.members.items()):
            if alias.is_alias and name in pkg.exports and alias.is_module and name in alias.members:
                pkg.set_member(name, griffe.Alias(name, alias.final_target.members[name]))
