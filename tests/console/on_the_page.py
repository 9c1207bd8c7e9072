"""What a page in the browser shows."""


def figures(page, box="#figures"):
    return dict(zip(*(page.locator(f"{box} {part}").all_inner_texts() for part in ("dt", "dd")), strict=True))


def rows(page, table="#units"):
    """The words in each cell that is shown and has any."""
    cells = page.locator(f"{table} tr:has(td)").evaluate_all(
        "rows => rows.map(r => [...r.cells].map(c => c.offsetParent && c.innerText))"
    )
    return [[" ".join(cell.split()) for cell in row if cell] for row in cells]


def scrolls_sideways(page):
    return page.locator("html, .scroll, .rows, ul, section").evaluate_all(
        "all => all.some(e => e.scrollWidth > e.clientWidth)"
    )


def areas(page):
    """The outer edge of each filled area of the generation chart, in its first interval."""
    return page.locator("#generation").evaluate("chart => chart.data.filter(t => t.fill).map(t => t.y[0])")


def tooltip(page):
    page.locator("#generation").hover()
    return page.locator("#generation .hovertext")
