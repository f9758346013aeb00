"""Put three panels of `--report` side by side, as docs/images/reports.svg."""

import re
import tempfile
from pathlib import Path

import thevopt
from thevopt.models.scenario_example import write_example

CHECKOUT = Path(__file__).resolve().parents[1]
STYLE = """text { font: 13px sans-serif; fill: #3c4855 }
.title { font-size: 17px; font-weight: 600 }
.grid { stroke: #e4e8ec; fill: none } .mark { stroke: #d55e00; stroke-dasharray: 4 3 }"""


def drawing(problem, caption, folder):
    """Return the view box and the content of the report's drawing under a caption."""
    thevopt.write_report(problem, thevopt.solve(problem), folder / "page.html")
    page = (folder / "page.html").read_text("utf-8")
    found = re.search(f'{caption}[^<]*</figcaption><svg[^>]*viewBox="(.*?)".*?>(.*?)</svg>', page)
    return found[1], re.sub("<title>.*?</title>", "", found[2])


def main(folder):
    areas = thevopt.read(CHECKOUT / "examples/three_areas.m")
    plant = thevopt.read(write_example(folder / "plant", 1000))
    grid = thevopt.read("grid:80x60,layers=3,pitch=20")
    panels = [
        ("Three areas and their ports", 10, 270, 270, drawing(areas, "Blocks", folder)),
        ("The costs of 1,000 scenarios", 300, 450, 282, drawing(plant, "Spread of", folder)),
        ("IR drop on a power grid", 750, 450, 272, drawing(grid, "IR drop", folder)),
    ]
    shapes = "\n".join(
        f'<text class="title" x="{left + width / 2}" y="24" text-anchor="middle">{title}</text>'
        f'<svg x="{left}" y="38" width="{width}" height="{height}" viewBox="{box}" '
        f'preserveAspectRatio="none" overflow="visible">{content}</svg>'
        for title, left, width, height, (box, content) in panels
    )
    (CHECKOUT / "docs/images/reports.svg").write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1180 325"><style>{STYLE}</style>\n'
        f'<rect width="1180" height="325" fill="white"/>\n{shapes}</svg>\n',
        "utf-8",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
