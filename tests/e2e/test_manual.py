"""The manual's commands work as written, and its links lead somewhere. harness/manual.py explains the blocks."""

import re
import shutil

import pytest

from harness import manual
from harness.gateway import ROOT, run

TUTORIAL = ROOT / "docs/tutorial.md"
HOW_TOS = sorted(ROOT.glob("docs/how-to/*.md"))
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


@pytest.fixture
def reader(cleanup, tmp_path):
    started = manual.Reader(tmp_path)
    cleanup.callback(started.close)
    return started


@pytest.fixture
def tutorial_clip(made_once):
    """The how-tos use the clip that the tutorial makes."""
    (command,) = (step.body for step in manual.steps(TUTORIAL.read_text()) if step.body.startswith("ffmpeg "))
    return made_once("tutorial.mxf", lambda path: run("bash", "-ec", command.replace("clip.mxf", str(path))))


def follow(reader, page):
    steps = manual.steps(manual.with_free_ports(page.read_text()))
    kinds = {step.kind for step in steps}
    assert "sh" in kinds, "the page has no command to run"
    assert kinds & {"text", "log"}, "the page does not say what the reader will see"
    for step in steps:
        reader.take(step)


def test_the_tutorial_reaches_a_verified_take(reader):
    follow(reader, TUTORIAL)


@pytest.mark.parametrize("page", HOW_TOS, ids=lambda page: page.stem)
def test_a_how_to_works_as_written(reader, tutorial_clip, page):
    shutil.copy(tutorial_clip, reader.folder / "clip.mxf")
    follow(reader, page)


def test_only_installing_and_capture_devices_are_left_out():
    steps = [step for page in [TUTORIAL, *HOW_TOS] for step in manual.steps(page.read_text())]
    left_out = [line for step in steps if step.kind == "sh not-run" for line in step.body.splitlines()]
    allowed = ("sudo ", "cargo install ", "ffmpeg ", "gst-launch-1.0 ")
    assert [line for line in left_out if not line.startswith(allowed)] == []


def prose(page):
    return manual.FENCE.sub("", page.read_text())


def links(page):
    """Each relative link, as a path and an anchor."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page.resolve(), anchor


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    broken = [
        f"{page.relative_to(ROOT)}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    listed = {path for path, _ in links(ROOT / "README.md")}
    assert {page.resolve() for page in ROOT.glob("docs/**/*.md")} - listed == set()
