"""Read a report as its reader's browser shows it."""

import pandas as pd

HOSTILE = [
    "</script><script>document.title='run'</script>",
    "<img src=//x onerror=alert(1)>",
    "<b>{{7*7}}</b>",
]


def settled(page):
    """Plots are drawn after the text."""
    page.wait_for_selector("body[aria-busy=false]")
    return page


def drawn(page, plot, field):
    return settled(page).evaluate(f"byId('{plot}').data.map((trace) => trace.{field})")


def by_name(page, plot, field):
    return dict(zip(drawn(page, plot, "name"), drawn(page, plot, field), strict=True))


def column(page, heading, table="gene-table"):
    number = page.locator(f"#{table} th").all_text_contents().index(heading) + 1
    return page.locator(f"#{table} td:nth-child({number})").all_text_contents()


def saved(page, button):
    with settled(page).expect_download() as download:
        page.click(button)
    return download.value


def downloaded(page, button="#download"):
    return pd.read_csv(saved(page, button).path(), keep_default_na=False, na_values=[""])


def is_in_view(page, selector):
    """Whether its top lies between the links and the window's foot."""
    top = settled(page).locator(selector).bounding_box()["y"]
    return page.locator("nav").bounding_box()["height"] <= top < page.viewport_size["height"] - 20
