"""What an evaluation finds in its folder: filled templates, copies and links."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from udejax.storage.files import signature
from udejax.tuning import changes
from udejax.tuning.variables import Point, filled, named_in

STDOUT, STDERR, COMMAND = "stdout.txt", "stderr.txt", "command.txt"
_SUFFIXES = ".tpl", ".tmpl", ".template"
_ABSOLUTE = re.compile(r"(?<![\w./])/[\w.+-]+(?:/[\w.+-]+)+")


class Template(NamedTuple):
    source: Path
    target: Path
    text: str
    mode: int


def inside(name: str | Path) -> Path:
    """A path that stays in an evaluation's folder."""
    if not _is_below(path := Path(os.path.normpath(name))):
        raise ValueError(f"{name} must be a relative path inside the evaluation's own folder")
    return path


def _is_below(path: Path) -> bool:
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def _place_of(source: Path) -> Path:
    return source if _is_below(source) else Path(source.resolve().name)


def _template(given: str) -> Template:
    name, _, target = (given, "", "") if os.path.exists(given) else given.partition("=")
    if not (source := Path(name)).is_file():
        raise FileNotFoundError(f"There is no template {name}")
    usual = _place_of(source.with_suffix("") if source.suffix in _SUFFIXES else source)
    # Bytes that are not UTF-8, and line ends, stay as they are.
    text = source.read_bytes().decode(errors="surrogateescape")
    return Template(source, inside(target or usual), text, source.stat().st_mode | 0o200)


class Inputs:
    """Made in the folder from which relative paths start. `outputs` are files to be read back."""

    def __init__(
        self,
        command: list[str],
        templates: list[str],
        copies: list[str],
        links: list[str],
        outputs: list[str],
    ) -> None:
        self.command, self._home = command, Path.cwd()
        self.templates = list(map(_template, templates))
        self._in_templates = {
            path for each in self.templates for path in _ABSOLUTE.findall(each.text)
        }
        self._copies, self._links = list(map(Path, copies)), list(map(Path, links))
        for path in (*self._copies, *self._links):
            if not path.exists():
                raise FileNotFoundError(f"There is no {path} to copy or link")
        self._outputs = list(map(inside, outputs))
        targets = [template.target for template in self.templates]
        self._own = {*targets, *self._outputs, *map(Path, (STDOUT, STDERR, COMMAND))}
        if len(self._own) < len(targets) + len(set(self._outputs)) + 3:
            raise ValueError(
                f"Templates, output files, {STDOUT}, {STDERR} and {COMMAND} need distinct names"
            )
        named = {path.resolve() for _, path in self._paths_in(command) if path not in self._own}
        for source, target, *_ in self.templates:
            if source.resolve() in named:
                raise ValueError(f"The command names the template {source}; name {target} instead")

    @property
    def variables(self) -> set[str]:
        """The names in braces."""
        return named_in("\0".join([*self.command, *(each.text for each in self.templates)]))

    def words(self, point: Point) -> list[str]:
        """The command as it would be typed."""
        return [filled(word, point) for word in self.command]

    def arguments(self, point: Point) -> list[str]:
        """The command as it is run in an evaluation's folder."""
        program, *rest = self.words(point)
        if os.path.dirname(program) and Path(program) not in self._own:
            program = str(self._home / program)
        elif found := not os.path.dirname(program) and shutil.which(program):
            program = os.path.abspath(found)  # PATH may have relative entries.
        return [program, *map(self._with_paths_from_above, rest)]

    def check(self, point: Point) -> None:
        for template in self.templates:
            filled(template.text, point)
        program = self.words(point)[0]
        if shutil.which(program) or Path(program) in self._own:
            return
        if not os.path.isfile(program):
            raise FileNotFoundError(f"There is no program {program}")
        if not os.path.dirname(program):
            raise FileNotFoundError(f"{program} is not on the PATH; write ./{program}")
        raise PermissionError(f"{program} is not executable; run chmod +x, or name its interpreter")

    def given(self, point: Point) -> list[Path]:
        """The user's files and folders that a run gets, as the user has named them."""
        program = self.words(point)[0]
        named = [path for _, path in self._paths_in([*self.words(point), *self._in_templates])]
        named += [Path(shutil.which(program) or program), *self._copies, *self._links]
        named += [template.source for template in self.templates]
        # A word such as `.`, `/` or `/tmp` holds far more than the program reads.
        broad = {*self._home.resolve().parents, self._home.resolve(), Path(tempfile.gettempdir())}
        return [
            path
            for path in dict.fromkeys(named)
            if (self._home / path).is_file() or (self._home / path).is_dir()
            if path in (*self._copies, *self._links, *(each.source for each in self.templates))
            or not (path in self._own or (self._home / path).resolve() in broad)
        ]

    def digests(self, points: Iterable[Point]) -> dict[str, str]:
        """To notice an edit between two calls."""
        paths = dict.fromkeys(path for point in points for path in self.given(point))
        files = (file for path in paths for file in self._files_in(path))
        return {str(file): changes.digest(self._home / file) for file in files}

    def signatures(self, point: Point) -> dict[Path, dict[Path, Any]]:
        return {
            path: {file: signature(self._home / file) for file in self._files_in(path)}
            for path in self.given(point)
        }

    def _files_in(self, path: Path) -> list[Path]:
        top = self._home / path
        return [path / file.relative_to(top) for file in changes.files_in(top)]

    def written(self, point: Point, before: dict[Path, dict[Path, Any]]) -> dict[str, bool]:
        """The given files that a run has changed, and whether it made them.

        Raises if that must not happen.
        """
        after, copied = self.signatures(point), set(map(_place_of, self._copies))
        for path in before:
            was, now = before[path], after.get(path, {})
            is_shared = not path.is_absolute() and copied.isdisjoint([path, *path.parents])
            # A folder that the command names may take new files.
            watched = was | now if path in self._links else was if is_shared else {}
            if changed := [file for file in watched if was.get(file) != now.get(file)]:
                raise ValueError(
                    f"{changed[0]} changed while the program ran, and all evaluations share it. If "
                    "the program writes there, move it away, or give each its own with --copy."
                )
        return {
            str(file): file not in before.get(path, {})
            for path, files in after.items()
            for file in files
            if files[file] != before.get(path, {}).get(file)
        }

    @property
    def needs_a_folder(self) -> bool:
        """Whether the command cannot be run where it was typed."""
        return bool(self.templates or self._copies)

    def prepare(self, folder: Path, point: Point) -> None:
        folder.mkdir(parents=True)
        for path in self._copies:
            target = folder / _place_of(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (self._home / path).is_dir() else shutil.copy2)(
                self._home / path, target
            )
        for path in self._own:
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).unlink(missing_ok=True)  # A copy of an old output must not be read.
        for _, target, text, mode in self.templates:
            (folder / target).write_bytes(filled(text, point).encode(errors="surrogateescape"))
            (folder / target).chmod(mode)
        for path in self._links:
            (folder / _place_of(path)).parent.mkdir(parents=True, exist_ok=True)
            self._link(self._home / path, folder, _place_of(path))
        for _, path in self._paths_in(self.words(point)[1:]):
            if _is_below(path):
                self._link(self._home / path.parts[0], folder, Path(path.parts[0]))

    def _link(self, source: Path, folder: Path, place: Path) -> None:
        """A folder that the evaluation has for itself gets a link for each of the other files."""
        target = folder / place
        if place in self._own or target.is_symlink():
            return
        if not target.exists():
            target.symlink_to(source, source.is_dir())
        elif source.is_dir():
            for child in source.iterdir():
                self._link(child, folder, place / child.name)

    def _paths_in(self, words: list[str]) -> Iterator[tuple[str, Path]]:
        """Those that exist, as a whole word or as in `--data=x.csv`, `@x.txt` or a shell's line."""
        for word in words:
            for piece in dict.fromkeys(
                [word, word.partition("=")[2], *re.split(r"""[\s=,;:@<|&'"()]+""", word)]
            ):
                if piece and os.path.exists(os.path.join(self._home, piece)):
                    yield piece, Path(os.path.normpath(piece))

    def _with_paths_from_above(self, word: str) -> str:
        """No link can stand for a path that leads upward, so it is made absolute."""
        for piece, path in self._paths_in([word]):
            if path.parts[:1] == ("..",) and word in (piece, f"{word.partition('=')[0]}={piece}"):
                return word.removesuffix(piece) + str(self._home / piece)
        return word
