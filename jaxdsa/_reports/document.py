"""A report's sections as files, and as one self-contained page."""

import base64
import html
import re
from pathlib import Path

from jaxdsa._reports import latex, tables
from jaxdsa._reports.sections import Section
from jaxdsa._storage import archive

_LONGEST_OPEN = 60
_FILES = "tables/{}.csv", "tables/{}.md", "tables/{}.tex", "figures/{}.png", "figures/{}.pdf"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; max-width: 1200px; margin: 1rem auto; padding: 0 1rem;
  color: #1c2430; background: #fff }}
h1 {{ font-size: 1.3rem; line-height: 1.25; margin: 0 }}
h2 {{ font-size: 1.15rem; margin: 2.2rem 0 .4rem }}
p {{ max-width: 52rem; margin: .4rem 0; overflow-wrap: anywhere }}
aside img {{ max-height: 55vh }}
header h2 {{ margin-top: .6rem }} .lead p {{ font-size: 1.1rem; line-height: 1.4 }}
nav {{ display: flex; flex-wrap: wrap; gap: .2rem .9rem; font-size: .9rem; margin: .5rem 0 1rem }}
@media (min-width: 60rem) {{
  header {{ display: grid; grid-template: auto 1fr / minmax(0, 1fr) 36rem; column-gap: 2.5rem }}
  aside {{ grid-area: 1 / 2 / 3; margin-top: 1rem }}
}}
a, summary {{ color: #1f5fa8; cursor: pointer }}
.table {{ overflow: auto; max-height: 85vh; margin: .6rem 0 }}
table {{ border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }}
th, td {{ padding: .15rem .6rem; text-align: left }} td {{ white-space: nowrap }}
td.long {{ white-space: normal }} td.match {{ background: #d5eed9 }}
th {{ position: sticky; top: 0; background: #dfe6ee; vertical-align: bottom }}
tr:nth-child(even) {{ background: #f3f6f9 }}
.number {{ text-align: right }} img {{ max-width: 100% }}
</style></head><body>
<h1>{title}</h1>
<header>
<div class="lead">{lead}</div>
<aside>{picture}
<nav>{contents}</nav></aside>
<div>{notes}</div>
</header>
{sections}
</body></html>
"""


def _write_table(table: tables.Table, folder: Path, name: str) -> str:
    entries, stem = tables.entries_of(table), folder / "tables" / name
    numbers = table.frame if table.exact is None else table.exact
    archive.write_text(stem.with_suffix(".csv"), tables.as_csv(numbers))
    archive.write_text(stem.with_suffix(".md"), tables.as_markdown(entries))
    # With the folder's name in its labels, a paper can hold the tables of several studies.
    label = f"{folder.resolve().name}-{name}"
    typeset = (
        latex.as_floats(entries, table.caption, label)
        if table.caption
        else latex.as_latex(entries, table.keys)
    )
    archive.write_text(stem.with_suffix(".tex"), typeset)
    shown, rows = f'<div class="table">{tables.as_html(entries)}</div>', len(table.frame)
    folded = f"<details><summary>Show {rows:,} rows</summary>{shown}</details>"
    return folded if rows > _LONGEST_OPEN else shown


def _write_figure(section: Section, folder: Path) -> str:
    if section.draw is None:
        return ""
    figure = section.draw()
    images = {kind: figure._as_bytes(kind) for kind in ("png", "pdf")}
    for kind, image in images.items():
        with archive.replacing(folder / "figures" / f"{section.name}.{kind}") as file:
            file.write(image)
    encoded = base64.b64encode(images["png"]).decode()
    return f'<img alt="{html.escape(section.title)}" src="data:image/png;base64,{encoded}">'


def _write_section(section: Section, folder: Path) -> list[str]:
    """Write a section's files, and give its heading, paragraphs, table and figure as HTML."""
    return [
        f'<h2 id="{section.name}">{html.escape(section.title)}</h2>',
        *(f"<p>{html.escape(paragraph)}</p>" for paragraph in section.paragraphs),
        "" if section.table is None else _write_table(section.table, folder, section.name),
        _write_figure(section, folder),
    ]


def _links(sections: list[Section]) -> str:
    """Make one link to each series of sections whose titles begin alike."""
    firsts: dict[str, str] = {}
    for section in sections:
        firsts.setdefault(section.title.partition(":")[0], section.name)
    return "\n".join(f'<a href="#{name}">{html.escape(text)}</a>' for text, name in firsts.items())


def _remove_outdated(page: Path, sections: list[Section]) -> None:
    """Delete the files of an earlier report's sections that this one lacks, and no others."""
    earlier = page.read_text("utf-8", "replace") if page.is_file() else ""
    for name in set(re.findall(r'<h2 id="([\w-]+)">', earlier)) - {part.name for part in sections}:
        for pattern in _FILES:
            (page.parent / pattern.format(name)).unlink(missing_ok=True)


def write_report(title: str, sections: list[Section], folder: Path) -> Path:
    """Write the page and its files. The verdict and the links share the first screen."""
    for name in ("tables", "figures"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (heading, lead, *notes, picture), *rest = (_write_section(part, folder) for part in sections)
    text = _PAGE.format(
        title=html.escape(title),
        lead=heading + lead,
        picture=picture,
        contents=_links(sections[1:]),
        notes="\n".join(notes),
        sections="\n".join(part for parts in rest for part in parts if part),
    )
    page = folder / "report.html"
    _remove_outdated(page, sections)
    archive.write_text(page, text)
    return page
