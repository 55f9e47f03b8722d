"""The code in the README and the guides, today's and as each release had it."""

import math
import re
import shlex

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted(ROOT.glob("tests/release/*/manual/*.md"))


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def having(language):
    # A page whose code has not changed since the release runs once.
    pages = {tuple(code): page for page in [*RELEASED, *PAGES] if (code := blocks(page, language))}
    return pytest.mark.parametrize("page", pages.values(), ids=lambda page: "/".join(page.relative_to(ROOT).parts[-3:]))


@having("python")
def test_python_prints_what_its_comments_say(page, capsys):
    code = "\n".join(blocks(page, "python"))
    if "sionna" in code:
        pytest.importorskip("sionna.phy")
    exec(code, {})
    expected = re.findall(r"(?m)^print\(.*\)  # (.*)$", code)
    assert expected and capsys.readouterr().out.splitlines() == expected


def same_within_errors(then, now):
    """A later release may move a sampled margin within its 95% interval."""
    pattern = r"([\d.]+) dB ± ([\d.e-]+) dB"
    if re.sub(pattern, "", then) != re.sub(pattern, "", now):
        return False
    pairs = zip(re.findall(pattern, then), re.findall(pattern, now), strict=True)
    return all(abs(float(old) - float(new)) <= 2 * math.hypot(float(a), float(b)) for (old, a), (new, b) in pairs)


@having("console")
def test_a_command_prints_what_is_shown(page, cli):
    for block in blocks(page, "console"):
        command, *shown = block.splitlines()
        printed = cli(*shlex.split(command)[2:]).out.splitlines()
        if page in PAGES:
            assert set(shown) <= set(printed)
        else:
            assert all(any(same_within_errors(line, other) for other in printed) for line in shown)


COMMANDS = {
    line for page in [*RELEASED, *PAGES] for line in re.findall(r"(?m)^torchfade (.*)", "".join(blocks(page, "sh")))
}


@pytest.mark.parametrize("line", sorted(COMMANDS))
def test_every_other_command_has_valid_keys(line, cli, monkeypatch):
    jobs = []
    monkeypatch.setattr("torchfade.app.run.job.run", lambda config, folder, given: jobs.append(folder))
    monkeypatch.setattr("torchfade.app.sweeps.summary.summarise", lambda folder: True)
    monkeypatch.setattr("torchfade.app.sweeps.summary.summarise_later", lambda source, folder: jobs.append(folder))
    monkeypatch.setattr("torchfade.app.keys.settings.read_channel", lambda path, composed, given: composed)
    monkeypatch.setattr("torchfade.app.keys.settings.take_link", lambda path, config, given: None)
    cli(*shlex.split(line, comments=True))
    assert jobs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
