from pathlib import Path

import jax
import numpy as np
import pytest
import wordnet
from hierarchy import FormatError, read_hierarchy
from support import run_example, shared_data

CLEAN = "dog\tanimal\npug\tdog\npug\tanimal\ncafé\tplace\n"
NAMES = ["animal", "café", "dog", "place", "pug"]
PAIRS = [[1, 3], [2, 0], [4, 0], [4, 2]]


def read(tmp_path, content):
    path = tmp_path / "pairs"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    names, pairs = read_hierarchy(path)
    return names, pairs.tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \n\n", "\t\n\t\n")),
        *(CLEAN.replace("\t", mark) for mark in (",", "; ", "   ", " \t ")),
        '"' + CLEAN.replace("\t", '","').replace("\n", '"\n"')[:-1],
        "sep=;\nWord;Ancestor\n" + CLEAN.replace("\t", ";"),
        "# é\n".encode("latin-1") + CLEAN.strip().encode(),
        CLEAN.replace("é", "e\u0301"),
        CLEAN + "\ufeff" + CLEAN + "dog\tdog\n",
        CLEAN.replace("pug\tanimal\n", ""),
        "parent child\nanimal dog\ndog pug\nplace café\n",
    ],
)
def test_forms_of_one_file(tmp_path, content):
    assert read(tmp_path, content) == (NAMES, PAIRS)


def test_lookalike_names_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: 'Dog' is not the same word as 'dog'"):
        assert read(tmp_path, "pug dog\nDog animal\n")[0] == ["Dog", "animal", "dog", "pug"]


def test_names_may_hold_spaces_and_commas(tmp_path):
    assert read(tmp_path, "sea lion\tseal, eared\n") == (["sea lion", "seal, eared"], [[0, 1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: .* no two names"),
        ("dog\tdog\n", "line 1: .* no two names"),
        ("#\n" + CLEAN + "cat", "line 6: expected two names .* got 'cat'"),
        (CLEAN + "cat\tanimal\t1\n", "line 5: expected two names"),
        ("My words\n" + CLEAN, "line 1: expected two names"),
        (CLEAN + '"cat\tanimal\n', "line 5: cannot split"),
        (CLEAN.encode("latin-1"), "line 4: this is not UTF-8"),
        (CLEAN.encode("utf-16-le"), "line 1: this is not UTF-8"),
        ("a\tb\nb\tc\nc\ta\nd\ta\n", "line 3: this closes the cycle a < b < c < a"),
    ],
)
def test_broken_files_name_the_line(tmp_path, content, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, content)


def test_the_measures_on_a_line():
    lineage = wordnet.lineages(np.array([[1, 0], [2, 0], [2, 1], [3, 0]]))
    # Word 1 meets 3, 0. Word 2 meets 1, 3, 0. Word 3 meets 0 and 1 in a tie.
    places = np.array([[-1.0], [1.0], [4.0], [0.0]])
    precision, rank = wordnet.reconstruction(np.tanh(places / 2), lineage)
    assert precision == pytest.approx(np.mean([1 / 2, (1 + 2 / 3) / 2, 1 / 2]))
    assert rank == pytest.approx(np.mean([2, 1, 2, 2]))


def test_a_batch_sets_ancestors_against_unrelated_words():
    pairs = wordnet.random_tree(300, 0)
    known = {*map(tuple, pairs.tolist()), *((word, word) for word in range(300))}
    draw = jax.jit(wordnet.draw, static_argnums=2)
    index, unrelated = draw(jax.random.key(0), wordnet.lineages(pairs), 40)
    words, ancestors, rivals = (part.tolist() for part in np.split(index, [40, 200]))
    assert {(words[i // 4], above) for i, above in enumerate(ancestors)} <= known
    assert unrelated.tolist() == [[(w, rival) not in known for rival in rivals] for w in words]


# Made up, in the layout of WordNet's data.noun.
NOUNS = """\
  1 The licence
  2
00000010 03 n 01 animal 0 001 ~ 00000020 n 0000 | a being
00000020 05 n 02 dog 0 hound 0 002 @ 00000010 n 0000 + 00000030 v 0101 | not @ 00000030 n 0000
00000030 05 n 01 Rex 0 001 @i 00000020 n 0000 | one dog
"""


@pytest.mark.parametrize("end", ["\n", "  \r\n"])
def test_the_nouns_of_a_folder(tmp_path, end):
    (tmp_path / "data.noun").write_bytes(NOUNS.replace("\n", end).encode())
    names, pairs = read_hierarchy(tmp_path)
    assert names == ["Rex.00000030", "animal.00000010", "dog.00000020"]
    assert pairs.tolist() == [[0, 1], [0, 2], [2, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NOUNS[:-20], "line 5: expected 'OFFSET"),
        (NOUNS.replace("@i 00000020", "@i 00000040"), "line 5: no noun has the offset 00000040"),
        (CLEAN, "line 1: expected 'OFFSET"),
    ],
)
def test_broken_nouns_name_the_line(tmp_path, content, message):
    (tmp_path / "data.noun").write_bytes(content.encode())
    with pytest.raises(FormatError, match=message):
        read_hierarchy(tmp_path)


@pytest.mark.slow
def test_all_nouns_are_as_many_as_nickel_and_kiela_count():
    if not (folder := Path("/usr/share/wordnet")).exists():
        pytest.skip("needs Debian's wordnet-base")
    names, pairs = read_hierarchy(folder)
    assert (len(names), len(pairs)) == (82_115, 743_241)


def run(folder, *arguments):
    lines = run_example("wordnet", *arguments, "--plot", folder / "disc.png").splitlines()
    assert (folder / "disc.png").stat().st_size > 5000
    return {line[:24].strip(): line[24:] for line in lines}


@pytest.mark.slow
def test_generated_tree(tmp_path):
    assert float(run(tmp_path, "--epochs", "150")["mean average precision"]) > 0.85


@pytest.mark.slow
def test_a_small_file(tmp_path):
    path = tmp_path / "pairs"
    path.write_text("pug dog\nboxer dog\ndog animal\nlynx cat\npuma cat\ncat animal\n")
    report = run(tmp_path, str(path), "--epochs", "100")
    assert report["hierarchy"] == "7 words, 10 pairs"
    assert float(report["mean average precision"]) > 0.85


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_mammals(tmp_path):
    report = run(
        tmp_path, str(shared_data("wordnet/wordnet_mammal_hypernyms.tsv")), "--epochs", "200"
    )
    assert report["hierarchy"] == "1182 words, 6542 pairs"
    assert float(report["mean average precision"]) >= 0.85


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        wordnet.main([str(tmp_path / "absent")])
