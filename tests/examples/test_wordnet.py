import jax.numpy as jnp
import numpy as np
import pytest
import wordnet
from hierarchy import FormatError, read_hierarchy
from support import run_example, shared_data

import riemannjax as rj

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
    table = jnp.array([[0.0], [2.0], [5.0], [1.0]])
    precision, rank = wordnet.reconstruction(rj.Euclidean(1), table, lineage)
    assert precision == pytest.approx(np.mean([1 / 2, (1 + 2 / 3) / 2, 1 / 2]))
    assert rank == pytest.approx(np.mean([2, 1, 2, 2]))


def run(*arguments):
    lines = run_example("wordnet", *arguments).splitlines()
    return {line[:24].strip(): line[24:] for line in lines}


@pytest.mark.slow
def test_generated_tree():
    assert float(run("--epochs", "150")["mean average precision"]) > 0.85


@pytest.mark.slow
def test_a_small_file(tmp_path):
    path = tmp_path / "pairs"
    path.write_text("pug dog\nboxer dog\ndog animal\nlynx cat\npuma cat\ncat animal\n")
    report = run(str(path), "--epochs", "100")
    assert report["hierarchy"] == "7 words, 10 pairs"
    assert float(report["mean average precision"]) > 0.85


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_mammals():
    report = run(str(shared_data("wordnet/wordnet_mammal_hypernyms.tsv")), "--epochs", "200")
    assert report["hierarchy"] == "1182 words, 6542 pairs"
    assert float(report["mean average precision"]) >= 0.85


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        wordnet.main([str(tmp_path / "absent")])
