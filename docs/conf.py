"""Sphinx configuration of the documentation site, built by ``make docs``."""

import click
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from enns_pipeline import __version__
from enns_pipeline.cli.main import main
from enns_pipeline.cli.options import HELP_ALL_KEY

project, release = "enns-pipeline", __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
# Smart quotes would turn the hyphens of a flag into a dash.
smartquotes = False
autodoc_typehints, numpydoc_show_class_members = "none", False
toc_object_entries_show_parents = "hide"


class CommandsDirective(SphinxDirective):
    """Render the help of each CLI command.

    Only ``run`` gets its ``--help-all`` text, since the other commands share its settings.
    """

    def run(self) -> list[nodes.Node]:
        sections = []
        for name in main.list_commands(click.Context(main)):
            title = f"enns {name}"
            context = click.Context(main.get_command(None, name), info_name=title, terminal_width=88)
            context.meta[HELP_ALL_KEY] = name == "run"
            section = nodes.section(ids=[nodes.make_id(title)])
            section += [
                nodes.title(text=title),
                nodes.literal_block(text=context.get_help(), language="text"),
            ]
            sections.append(section)
        return sections


def setup(app: Sphinx) -> None:
    app.add_directive("enns-commands", CommandsDirective)
