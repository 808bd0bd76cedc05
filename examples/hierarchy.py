"""Reading a hierarchy: from a text file with lines `word ancestor`, or from WordNet's folder."""

import codecs
import csv
import graphlib
import itertools
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEADERS = {
    ("word", "ancestor"),
    ("word", "hypernym"),
    ("hyponym", "hypernym"),
    ("child", "parent"),
    ("id1", "id2"),
}
_SYNSET = re.compile(r"(\d{8}) \d\d n [0-9a-f]{2} (\S+)([^|]*)\|")


class FormatError(ValueError):
    """The file is not a hierarchy. The message names the line."""

    def __init__(self, path, number, message):
        super().__init__(f"{path}, line {number}: {message}")


def _lines(path):
    """The number and the text of each line that is neither blank nor a `#` comment."""
    raw = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        # Joined files carry byte-order marks inside, and pasted text zero-width spaces.
        line = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", line)).strip(" ")
        if line.lstrip().startswith("#") or re.fullmatch(r'[\s,;"]*|sep=.?', line):
            continue
        if re.search("[\0\ufffd]", line):
            raise FormatError(path, number, "this is not UTF-8 text; save the file as UTF-8")
        yield number, line


def _pairs(path):
    """Each distinct pair, with the line on which it first stands."""
    lines = list(_lines(path))
    # Names may hold spaces or commas, so one separator, which most lines have, serves the file.
    common = [mark for mark in "\t;,|" if 2 * sum(mark in line for _, line in lines) >= len(lines)]
    separator = common[0] if common else " "
    pairs, order = {}, 1
    for index, (number, line) in enumerate(lines):
        try:
            (fields,) = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True)
        except csv.Error as error:
            raise FormatError(path, number, f"cannot split {line[:80]!r}: {error}") from None
        pair = tuple(filter(None, map(str.strip, fields)))
        if len(pair) != 2:
            message = f"expected two names separated by {separator!r}, got {line[:80]!r}"
            raise FormatError(path, number, message)
        titles = tuple(map(str.lower, pair))
        if index == 0 and _HEADERS & {titles, titles[::-1]}:
            order = 1 if titles in _HEADERS else -1
        else:
            pairs.setdefault(pair[::order], number)
    return pairs


def _warn_of_lookalikes(path, pairs):
    """'Turkey' and 'turkey' may be two words or a slip, so they stay two, with a warning."""
    spellings = {}
    for pair, number in pairs.items():
        for name in pair:
            seen = spellings.setdefault(
                unicodedata.normalize("NFKC", name).casefold().strip("."), []
            )
            if name not in seen:
                seen.append(name)
                if len(seen) > 1:
                    message = f"{path}, line {number}: {name!r} is not the same word as {seen[0]!r}"
                    warnings.warn(message, stacklevel=3)


def _noun_pairs(path):
    """The same from WordNet's `data.noun`. A noun is named by its first word and its offset."""
    names, links = {}, {}
    for number, line in _lines(path):
        if not (start := _SYNSET.match(line)):
            if names or not re.match(r"\d{1,2}\b", line):  # the licence's lines are numbered
                message = f"expected 'OFFSET CATEGORY n COUNT WORD ... | ...', got {line[:80]!r}"
                raise FormatError(path, number, message)
            continue
        offset, word, rest = start.groups()
        names[offset] = f"{word}.{offset}"
        # The pointer @ leads to a more general noun, and @i to the class of an instance.
        links |= {(offset, above): number for above in re.findall(r" @i? (\d{8}) n ", rest)}
    for (_, above), number in links.items():
        if above not in names:
            raise FormatError(path, number, f"no noun has the offset {above}")
    return {(names[below], names[above]): number for (below, above), number in links.items()}


def read_hierarchy(path):
    """The sorted names, and an array with one row of indices (word, ancestor) for each pair.

    Tabs, semicolons, commas or spaces separate the names. A pair of a word with itself is dropped,
    and ancestors of ancestors are added, so a list of parents is enough. A first line of titles,
    such as `child parent` or `ancestor word`, sets the order of the columns. A folder is that
    of Princeton WordNet's database, of which the nouns are read.
    """
    path, read = (Path(path, "data.noun"), _noun_pairs) if Path(path).is_dir() else (path, _pairs)
    pairs = {pair: number for pair, number in read(path).items() if pair[0] != pair[1]}
    if not pairs:
        raise FormatError(path, 1, "expected lines 'word ancestor', but no two names are paired")
    _warn_of_lookalikes(path, pairs)
    names = sorted({name for pair in pairs for name in pair})
    parents = {name: [] for name in names}
    for word, ancestor in pairs:
        parents[word].append(ancestor)
    try:
        ancestors = closure(parents)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        number = max(pairs[pair] for pair in itertools.pairwise(cycle))
        raise FormatError(path, number, f"this closes the cycle {' < '.join(cycle)}") from None
    index = {name: i for i, name in enumerate(names)}
    return names, np.array(sorted((index[w], index[a]) for w in names for a in ancestors[w]))


def closure(parents):
    """The set of all ancestors of each node, from a dict of its parents."""
    ancestors = {}
    for node in graphlib.TopologicalSorter(parents).static_order():
        own = parents.get(node, ())
        ancestors[node] = set(own).union(*(ancestors[parent] for parent in own))
    return ancestors
