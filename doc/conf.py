"""Sphinx configuration, with a directive that lists a task's config fields and connections."""

import importlib

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import lsst.imagemm

project = "ImageMM for the LSST Science Pipelines"
release = lsst.imagemm.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
exclude_patterns = ["_build"]
html_theme = "nature"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"


class ConfigFields(SphinxDirective):
    """Lists the fields and the connections of the config class with a given name."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Return a definition list."""
        config = getattr(importlib.import_module("lsst.imagemm"), self.arguments[0])()
        entries = []
        for name, field in sorted(config._fields.items()):
            if name != "connections":
                choices = getattr(field, "allowed", {})
                text = [f"``{key}``" + (f" ({doc})" if doc else "") for key, doc in choices.items() if key]
                summary = field.doc.split("\n")[0].split(" Allowed values")[0]
                entries.append(
                    (
                        f"{name} = {config.toDict()[name]!r}",
                        summary + (" One of: " + ", ".join(text) + "." if text else ""),
                    )
                )
        for name, connection in config.ConnectionsClass.allConnections.items():
            entries.append(
                (
                    f"connections.{name} = {connection.name!r}",
                    f"{type(connection).__name__}. {connection.doc}",
                )
            )
        return self.parse_text_to_nodes("\n\n".join(f"``{term}``\n    {text}" for term, text in entries))


def setup(app) -> None:
    """Register the directive."""
    app.add_directive("config-fields", ConfigFields)
