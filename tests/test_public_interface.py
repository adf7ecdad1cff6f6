"""The public names and the commands are those of public_names.txt.

Add a new name to that list. To remove one, also give an upgrade step in CHANGELOG.md. Arguments and
flags are held by the manual's examples, which test_docs.py runs.
"""

from pathlib import Path

from rocjax.cli.main import COMMANDS


def test_the_list_has_exactly_the_public_names_and_the_commands(public_names):
    paragraphs = Path(__file__).with_name("public_names.txt").read_text("utf-8").split("\n\n")
    listed = {f"{group}.{name}" for group, *names in map(str.split, paragraphs) for name in names}
    assert listed == {*public_names, *(f"commands.{command}" for command in COMMANDS)}
