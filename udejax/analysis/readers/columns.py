"""What each column of a table of runs means. One that could mean two things is refused."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable

from udejax.support.numerals import looks_numeric


def _spellings(stems: str, endings: str = "") -> set[str]:
    return {stem + ending for stem in stems.split() for ending in ["", *endings.split()]}


_NUMBERED = "id no nr num number idx index"
# For each meaning, the headings that state it and those that only suggest it.
_HEADINGS = {
    "suite": (_spellings("suite", "name"), _spellings("benchmark", "name suite")),
    "function": (
        _spellings("function func", _NUMBERED) | {"fid"},
        _spellings("problem", _NUMBERED) | _spellings("fun f fn functionname"),
    ),
    "dim": (_spellings("dim dims ndim dimension dimensions dimensionality"), {"d"}),
    "algorithm": (
        _spellings("algorithm algo alg", "name label"),
        _spellings("method optimizer optimiser solver", "name") | _spellings("algorithmid algid"),
    ),
    "run": (
        _spellings("run", _NUMBERED),
        _spellings("trial rep repeat repetition replicate", _NUMBERED),
    ),
    "error": (
        _spellings("error finalerror errorfinal"),
        _spellings("err besterror errorvalue minev"),
    ),
    "budget": (
        _spellings("budget maxevals maxfes maxevaluations"),
        _spellings("maxfe maxnfe maxnfes maxfevals"),
    ),
    "evaluations": (
        _spellings("evaluations evals nfev fes nevals feterm festerm"),
        _spellings("fe nfe nfes fevals funcevals functionevaluations numevals", "used")
        | _spellings("evaluationsused evalsused fesused usedfes"),
    ),
}
_SEED = re.compile(r"(random|rng)?(seed|state)s?")
_OUTCOME = re.compile(
    r"(status|message|success|solved|converged|host|hostname|machine|node|worker|date|timestamp"
    r"|notes?|comments?|remarks?|x\d*|(best|final)?(solution|x|f|fx|value|fitness)|fbest"
    r"|.*(time|seconds|duration|elapsed)s?|nit|iterations|generations|restarts|index|unnamed\d*)?"
)
_SETTING = re.compile(r"f|c|cr|p|t|np|pop(ulation)?(size)?|sigma0?|variant|strategy|config\w*")
_ASIDE = re.compile(r"\((d|n|id|no\.?|#|final|best|name|1\s*-\s*\d+|f.*-.*f.*)\)")
_YES_OR_NO = {"true", "false", "yes", "no", ""}


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", _ASIDE.sub("", heading.casefold()))


def is_header(cells: list[str]) -> bool:
    words = set(map(_word, cells))
    return all(words & set.union(*_HEADINGS[name]) for name in ("function", "error"))


def names_evaluations(heading: str) -> bool:
    return _word(heading) in set.union(*_HEADINGS["evaluations"])


def meanings(header: list[str]) -> list[str | None]:
    """The meaning of each column, which a plain heading takes before one that suggests it."""
    words, found = list(map(_word, header)), {}
    for name, (plain, suggestive) in _HEADINGS.items():
        places = [i for i, word in enumerate(words) if word in plain]
        places = places or [i for i, word in enumerate(words) if word in suggestive]
        if len(places) > 1:
            first, second = (header[i] for i in places[:2])
            raise ValueError(f"both {first!r} and {second!r} could be the {name}; rename one")
        found.update(dict.fromkeys(places, name))
    for place, name in found.items():
        if words[place] == "f" and name == "function" and {"c", "cr"} & set(words):
            raise ValueError(
                f"{header[place]!r} could be the function or the scale factor; name the "
                "function's column 'function'"
            )
    return [found.get(place) for place in range(len(header))]


def refuse_if_it_divides(
    heading: str, values: list[str], groups: list[Hashable], numbered: bool
) -> None:
    """Raise if a column of no known meaning may tell apart runs that `groups` would pool.

    `numbered` says that another column gives each run of a group its own number.
    """
    word, within = _word(heading), defaultdict(list)
    for group, value in zip(groups, values, strict=True):
        within[group].append(value)
    mixed = [Counter(each) for each in within.values() if len(set(each)) > 1]
    if not mixed or (_OUTCOME.fullmatch(word) and word != "f"):
        return
    if _SEED.fullmatch(word):
        repeats = any(max(counts.values()) > 1 for counts in mixed)
        divides = repeats and not numbered
    elif {value.casefold() for value in values} <= _YES_OR_NO:
        divides = _in_even_groups(mixed)
    elif all(looks_numeric(value) for value in values if value):
        is_setting = _SETTING.fullmatch(word) and len(set(values)) < len(values)
        divides = bool(is_setting) or _in_even_groups(mixed)
    else:
        divides = not numbered or any(max(counts.values()) > 1 for counts in mixed)
    if divides:
        first, second = list(mixed[0])[:2]
        raise ValueError(
            f"the column {heading!r} differs ({first!r}, {second!r}) among runs that would count "
            "as one algorithm on one problem. If it tells algorithms apart, put that into a column "
            "named 'algorithm'; if it does not, leave it out"
        )


def _in_even_groups(mixed: list[Counter[str]]) -> bool:
    """Whether the values divide the runs as a planned experiment would, and not as chance does."""
    return all(len(set(counts.values())) == 1 and min(counts.values()) > 1 for counts in mixed)
