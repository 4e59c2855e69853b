"""What MkDocs adds to the manual: the README as its first page, and the live pages."""

import re
import shlex
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

from echo_widgets._cli import main

ROOT = Path(__file__).parents[1]
# In live.md, each such command is run, and its page is shown under it.
COMMAND = re.compile(r"```sh live\necho-widgets page (\S+) (\S+)(.*)\n```")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    colours = HtmlFormatter().get_style_defs(".highlight")
    files.append(File.generated(config, "code.css", content=colours))
    commands = COMMAND.findall((ROOT / "docs" / "live.md").read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        for image, name, values in commands:
            path = Path(folder) / name
            if main(["page", image, str(path), *shlex.split(values)]):
                raise PluginError(f"The live page {name} could not be made.")
            files.append(File.generated(config, f"live/{name}", content=path.read_bytes()))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def with_page(command: re.Match[str]) -> str:
        address = f"live/{command[2]}"
        return (
            f"{command[0].replace('sh live', 'sh')}\n\n"
            f'<iframe src="{address}" title="Echoes of {command[1]}" loading="lazy"></iframe>\n\n'
            f"[Open it in the whole window]({address})"
        )

    return COMMAND.sub(with_page, markdown)
