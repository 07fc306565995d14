"""Reads YAML with every scalar left as text, and remembers the line of every key.

PyYAML's own typing would make `1e-12` text, `010` eight, `1:30` ninety and `no` false.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from stabvard.errors import ConfigError
from stabvard.formats.text.encoding import decode

Key = tuple[str | int, ...]
MAX_FILE_BYTES = 4 << 20
# Aliases can make a small file expand without end. Both limits are round numbers.
_MAX_NODES = 500_000
_MAX_DEPTH = 16


@dataclass
class Document:
    """A YAML file's content as dicts, lists and text, with the line of each key."""

    path: Path
    data: Any = None
    lines: dict[Key, int] = field(default_factory=dict)

    def error(self, key: Key, problem: str) -> ConfigError:
        """An error that names the file, the key, and its line or that of its nearest parent."""
        known = (key[:size] for size in range(len(key), 0, -1) if key[:size] in self.lines)
        line = next((f":{self.lines[prefix]}" for prefix in known), "")
        name = ".".join(map(str, key))
        message = f"{name}: {problem}" if name else problem
        return ConfigError(f"{self.path}{line}: {message}")

    def _plain(self, node: yaml.Node, key: Key) -> Any:
        if len(key) > _MAX_DEPTH or len(self.lines) > _MAX_NODES:
            raise self.error(key[:2], "the file is too deep or too large once aliases are expanded")
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._plain(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        assert isinstance(node, yaml.ScalarNode)
        return None if not node.style and node.value in ("", "~", "null") else node.value

    def _mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for name_node, value in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise self.error(key, "a key is not a plain name; put it in quotes")
            name = name_node.value
            self.lines[*key, name] = name_node.start_mark.line + 1
            if name in result:
                raise self.error((*key, name), "it is given twice; remove one")
            result[name] = self._plain(value, (*key, name))
        merged = result.pop("<<", [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise self.error((*key, "<<"), "only mappings can be merged")
            result = inherited | result
        return result


def parse_document(text: str, path: Path) -> Document:
    document = Document(path)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        # PyYAML's own message quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "check the indentation (spaces, not tabs), brackets and quotes"
        raise ConfigError(f"{path}:{line}: not valid YAML, {error.problem}; {remedy}") from None
    except (yaml.YAMLError, RecursionError):
        raise ConfigError(f"{path}: this is not a YAML text file") from None
    if root is not None:
        document.data = document._plain(root, ())
    return document


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; check the path and who may read it") from None
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{path}: larger than {MAX_FILE_BYTES >> 20} MiB; is it the right file?")
    return parse_document(decode(data), path)
