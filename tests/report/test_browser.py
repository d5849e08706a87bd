import shutil

import pytest

from tests.report import builders

# Without these, Chromium itself calls its maker's servers.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def page():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("needs Chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser.new_page(offline=True)
        browser.close()


@pytest.mark.draws
def test_the_page_stands_alone_and_fits_a_phone_a_desk_and_paper(page, tmp_path):
    run = builders.run(
        subjects=["</svg><b>S1", "long" * 20, *(f"S{n}" for n in range(2, 22))],
        classes=("baseline", "stress", "amusement", "<i>" + "long" * 10),
        sensors=tuple(f"chest_sensor_{n}" for n in range(12)),
        name="<b>study</b>",
    )
    path = tmp_path / "report.html"
    path.write_text(builders.render(run), encoding="utf-8")
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())

    assert page.inner_text("h1") == "BCSA on <b>study</b>"
    assert "</svg><b>S1" in page.locator("#subjects table").text_content()
    assert f"{run.metrics['accuracy'].mean:.3f}" in page.inner_text("#headline")
    assert page.locator("script, b, i").count() == 0
    assert page.locator("#timeline img").count() == 2
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")

    for media, width in [("screen", 340), ("screen", 1200), ("print", 680)]:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("#subjects img").bounding_box()["width"] > 500
    assert requests == [path.as_uri()]
    assert complaints == []
