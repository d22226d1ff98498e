"""Finds which Rust source file imports what from which other, through any re-exports."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Module = tuple[str, ...]

# Comments, raw strings, strings and characters.
_NOT_CODE = re.compile(r'//[^\n]*|\bb?r(#*)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.[^\']*|[^\'\\])\'', re.S)
_USE = re.compile(r"(\bpub(?:\([^)]*\))?\s+)?\buse\s+([\w:{][^;]*);")
_PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")
_INLINE_MODULE = re.compile(r"(#\[cfg\(test\)\]\s*(?:pub\S*\s+)?)?\bmod\s+\w+\s*\{")


@dataclass
class Source:
    path: Path
    code: str
    # The path behind each name that a `use` brings in.
    names: dict[str, Module] = field(default_factory=dict)
    # Every path that the code uses. One that is only re-exported is not among them.
    used: set[Module] = field(default_factory=set)


def _flatten_inline_modules(code: str) -> str:
    """Unit tests may import anything, so they are left out. Any other inline module counts as its file."""
    while found := _INLINE_MODULE.search(code):
        end, depth = found.end(), 1
        while depth:
            depth += {"{": 1, "}": -1}.get(code[end], 0)
            end += 1
        body = "" if found[1] else re.sub(r"(?<!:)\bsuper::", "self::", code[found.end() : end - 1])
        code = code[: found.start()] + body + code[end:]
    return code


def _leaves(tree: str) -> Iterator[tuple[str, Module]]:
    """Each name in a `use` tree, with its path."""
    innermost = re.compile(r"((?:\w+::)+)\{([^{}]*)\}")
    tree = re.sub(r"\s+", "", re.sub(r"\s+as\s+", "=", tree))
    while found := innermost.search(tree):
        spread = ",".join(found[1] + leaf for leaf in found[2].split(",") if leaf)
        tree = tree[: found.start()] + spread + tree[found.end() :]
    for leaf in filter(None, tree.strip("{}").split(",")):
        written, _, alias = leaf.partition("=")
        path = tuple(written.removesuffix("::self").split("::"))
        yield alias or path[-1], path


def _read(path: Path) -> Source:
    code = _flatten_inline_modules(_NOT_CODE.sub(" ", path.read_text()))
    source = Source(path, _USE.sub("", code))
    words = set(re.findall(r"(?<!mod )(?<![\w.])\w+", source.code))
    for is_public, tree in _USE.findall(code):
        for name, target in _leaves(tree):
            if name != "*" and target != ("self", name):
                source.names[name] = target
            if not is_public or name in words:
                source.used.add(target)
    source.used.update(tuple(found.split("::")) for found in _PATH.findall(source.code))
    return source


class Crate:
    def __init__(self, folder: Path) -> None:
        self.sources: dict[Module, Source] = {}
        for path in sorted(folder.glob("src/**/*.rs")):
            parts = path.relative_to(folder / "src").with_suffix("").parts
            self.sources[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = _read(path)

    def _resolve(self, module: Module, path: Module, is_first: bool = True) -> tuple[Module, str] | None:
        """The module that defines what `path` names, and its name there. None if it is another crate's."""
        if not path:
            return module, ""
        head, rest = path[0], path[1:]
        nearby = {"crate": (), "self": module, "super": module[:-1]}.get(head, (*module, head))
        if nearby in self.sources and (rest or head not in self.sources[module].names):
            return self._resolve(nearby, rest, False)
        target = self.sources[module].names.get(head)
        if target and target[0] != head:
            return self._resolve(module, target + rest)
        if target:
            return self._resolve(nearby, target[1:], False) if nearby in self.sources else None
        return None if is_first else (module, head)

    def imports(self) -> Iterator[tuple[Module, Module, str]]:
        """The importing module, the defining module, and the item."""
        for module, source in self.sources.items():
            for path in sorted(source.used):
                found = self._resolve(module, path)
                if found and found[0] != module and found[1]:
                    yield module, *found
