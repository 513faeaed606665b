"""Run the code blocks of a documentation page.

``python tests/docs/pages.py [PAGE...]`` regenerates the output that the pages show.
"""

import ast
import contextlib
import io
import re
import shlex
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from click.testing import CliRunner

from enns_pipeline.cli.main import main

REPOSITORY_ROOT = Path(__file__).parents[2]
RUNNABLE_PAGES = (
    "README.md",
    "docs/tutorial.md",
    "docs/retraining.md",
    "docs/notebook.md",
    "docs/library.md",
)
CODE_BLOCK_PATTERN = re.compile(
    r"^```(?P<language>sh|python|yaml)\n(?P<code>(?s:.*?))^```\n(\n```text\n(?P<output>(?s:.*?))^```\n)?",
    re.MULTILINE,
)
# Ends an output block that is truncated to its first paragraphs.
TRUNCATION_MARKER = "\n\n…\n"
# Installation commands are skipped, since CI runs them before the tests.
SETUP_PROGRAMS = ("make", "micromamba", "python", "python3.14", "source")


@dataclass
class PageRunner:
    """Run code blocks with ``directory`` as the working and home directory.

    ``extra_settings`` is appended to each cohort.yaml.
    """

    directory: Path
    monkeypatch: pytest.MonkeyPatch
    extra_settings: str = ""
    namespace: dict = field(default_factory=dict)
    command_outputs: dict = field(default_factory=dict)
    opened_urls: list = field(default_factory=list)

    def __post_init__(self):
        self.monkeypatch.chdir(self.directory)
        self.monkeypatch.setenv("ENNS_HOME", str(self.directory / ".enns"))
        self.monkeypatch.delenv("ENNS_DATA", raising=False)
        self.monkeypatch.delenv("ENNS_STORE", raising=False)
        self.monkeypatch.setattr("webbrowser.open", lambda url, *_, **__: not self.opened_urls.append(url))

    def run_block(self, block):
        """Run ``block`` and return the output of its last command, or of its Python code."""
        runners = {"sh": self._run_sh, "python": self._run_python, "yaml": self._run_yaml}
        output = runners[block["language"]](block["code"])
        return output.replace(str(self.directory / ".enns"), "~/.enns").replace(str(self.directory), "…")

    def serve_ui(self):
        """Replace ``enns ui``, which never returns. Tests may override this hook."""

    def _run_sh(self, code):
        output = ""
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True) or [None]
            if program == "enns":
                output = self.command_outputs[" ".join(arguments[:2])] = self._invoke_cli(*arguments)
            else:
                assert program in (None, *SETUP_PROGRAMS), f"no test runs {line!r}"
        return output

    def _invoke_cli(self, command, *arguments):
        if command == "ui":
            main.get_command(None, command).make_context(command, list(arguments))
            self.serve_ui()
            return ""
        for spec in Path("data").glob("*/cohort.yaml"):
            if self.extra_settings not in (text := spec.read_text(encoding="utf-8")):
                spec.write_text(text + self.extra_settings, encoding="utf-8")
        result = CliRunner().invoke(main, [command, *arguments], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    def _run_python(self, code):
        """Run ``code`` like a notebook cell, which prints the value of its last expression."""
        *statements, last_statement = ast.parse(code).body
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(ast.Module(statements, []), "cell", "exec"), self.namespace)
            exec(compile(ast.Interactive([last_statement]), "cell", "single"), self.namespace)
        return output.getvalue()

    def _run_yaml(self, code):
        path = self.directory / code.splitlines()[0].removeprefix("# ").removeprefix("~/")
        path.write_text(code, encoding="utf-8")
        return ""


def find_code_blocks(page):
    return list(CODE_BLOCK_PATTERN.finditer((REPOSITORY_ROOT / page).read_text(encoding="utf-8")))


def rewrite_output(page):
    def rerun_block(block):
        output = "".join(f"{line.rstrip()}\n" for line in runner.run_block(block).splitlines())
        if block["output"] is None:
            return block[0]
        if block["output"].endswith(TRUNCATION_MARKER):
            output = "\n\n".join(output.split("\n\n")[: block["output"].count("\n\n")]) + TRUNCATION_MARKER
        return f"{block.string[block.start() : block.start('output')]}{output}```\n"

    path = REPOSITORY_ROOT / page
    with tempfile.TemporaryDirectory() as directory, pytest.MonkeyPatch.context() as monkeypatch:
        runner = PageRunner(Path(directory), monkeypatch)
        path.write_text(
            CODE_BLOCK_PATTERN.sub(rerun_block, path.read_text(encoding="utf-8")), encoding="utf-8"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or RUNNABLE_PAGES:
        rewrite_output(name)
