"""Every example in the README and the manual is run, each page in an empty folder."""

import os
import re
import shlex
import shutil
import subprocess

import pytest

import regen_jax as rj
from regen_jax.cli.main import main
from tests.support import ROOT, environment

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The one example that is mostly computing, and not compiling, so it gets XLA's optimiser.
HEADLINE = "regen-jax tune reference"
# A new process imports and traces everything again. Beyond the README, one goes to what needs a
# shell, to a fit that resumes from a file, and to one `simulate`, as no other test starts it.
NEEDS_A_PROCESS = re.compile(r"[|<>$]|^(?!regen-jax )|--start .*--state|simulate reference")


def shell(line):
    flags = {} if line == HEADLINE else {"XLA_FLAGS": os.environ["XLA_FLAGS"]}
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", line],
        env=environment(**flags),
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout


def command(line, page, capsys):
    if page.name == "README.md" or NEEDS_A_PROCESS.search(line):
        return shell(line)
    with pytest.raises(SystemExit) as stop:
        main(shlex.split(line)[1:])
    printed = capsys.readouterr()
    assert not stop.value.code, f"{line}\n{printed.err}"
    return printed.out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the excitation is over")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": __name__}, ""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(text, page.name, "exec", dont_inherit=True), names)
            printed = capsys.readouterr().out
        elif language == "console":
            lines = [line.removeprefix("$ ") for line in text.splitlines()]
            printed = "".join(command(line, page, capsys) for line in lines)
        elif language == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text, "utf-8")
        elif language == "c":
            if not shutil.which("cc"):
                pytest.skip("there is no C compiler")
            (tmp_path / text.split()[1]).write_text(text, "utf-8")
        elif language == "csv":
            (tmp_path / "shown.csv").write_text(text, "utf-8")
            assert len(rj.read_log("shown.csv"))
        elif language == "text":
            for line in set(text.splitlines()) - {"…"}:
                assert "".join(line.split()) in "".join(printed.split()), printed
        else:
            assert language == "sh"
            assert all(line.startswith("pip install") for line in text.splitlines())
    if page.name == "README.md":
        before, after = (rj.load_study(f"results/{name}.npz") for name in ("before", "after"))
        assert after.failed == 0
        assert after.rmse <= 0.11
        assert before.rmse > 1.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor and not anchor.startswith("regen_jax."):  # MkDocs checks those of the reference
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
