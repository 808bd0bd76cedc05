"""The example on a tiny BERT with random weights, and glosses that one word gives away."""

import json

import jax
import numpy as np
import pytest
from support import assert_close, key, run_example

pytest.importorskip("huggingface_hub")
safetensors = pytest.importorskip("safetensors.numpy")
tokenizers = pytest.importorskip("tokenizers", minversion="1")

import bert  # noqa: E402
import lora  # noqa: E402

WORDS = ["[PAD]", "[UNK]", "cat", "dog", "bread", "rice", "a", "small", "kind", "of"]
CONFIG = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


@pytest.fixture
def model(tmp_path):
    rng, layer = np.random.default_rng(0), "encoder.layer.0"
    rows = {"word": len(WORDS), "position": 16, "token_type": 2}
    weights = {
        f"embeddings.{k}_embeddings.weight": rng.normal(size=(n, 16)) for k, n in rows.items()
    }
    attention = ["self.query", "self.key", "self.value", "output.dense"]
    for name in ["intermediate.dense", "output.dense", *(f"attention.{a}" for a in attention)]:
        weights[f"{layer}.{name}.weight"] = rng.normal(0, 0.25, (16, 16))
        weights[f"{layer}.{name}.bias"] = np.zeros(16)
    for name in "embeddings", f"{layer}.attention.output", f"{layer}.output":
        weights |= {f"{name}.LayerNorm.gamma": np.ones(16), f"{name}.LayerNorm.beta": np.zeros(16)}
    stored = {f"bert.{name}": array.astype("float32") for name, array in weights.items()}
    safetensors.save_file(stored, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(CONFIG | {"layer_norm_eps": 1e-12}))
    tokenizer = tokenizers.Tokenizer(
        tokenizers.models.WordPiece(dict(map(reversed, enumerate(WORDS))))
    )
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.BertPreTokenizer()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    return tmp_path


@pytest.mark.slow
def test_both_optimizers_learn_the_categories(model):
    words = np.random.default_rng(0).integers(2, 6, 700)
    lines = [
        f"{i:08} 0{w // 2} n 01 x 0 000 | a small kind of {WORDS[w]}" for i, w in enumerate(words)
    ]
    (model / "data.noun").write_text("\n".join(lines))
    options = "--steps", "40", "--held-out", "3", "--rates", "0.03"
    printed = run_example("lora", "--model", model, "--glosses", model / "data.noun", *options)
    assert "48 held-out glosses in 2 categories" in printed
    assert [line.split() for line in printed.splitlines()[2:4]] == [
        [name, "1.000"] for name in lora.OPTIMIZERS
    ]


@pytest.mark.slow
def test_adapters_add_to_the_weights_and_padding_changes_nothing(model):
    config, weights, tokenizer = bert.load(model)
    adapters = jax.tree.map(lambda a: a + 0.1, bert.new_adapters(config, key(), 2))
    merged = weights | {
        f"{name}.weight": weights[f"{name}.weight"] + (pair["lora_a"] @ pair["lora_b"]).T
        for name, pair in adapters.items()
    }
    encode = jax.jit(lambda *arguments: bert.encode(config, *arguments))
    found = encode(weights, adapters, *bert.tokenize(tokenizer, ["a small dog"], 8))
    assert_close(found, encode(merged, {}, np.array([[6, 7, 3]]), np.ones((1, 3), bool)), 1e-5)


def test_a_model_that_does_not_fit(model):
    (model / "tokenizer.json").unlink()
    with pytest.raises(FileNotFoundError, match=r"holds no tokenizer\.json"):
        bert.load(model)
    (model / "config.json").write_text('{"model_type": "gpt2"}')
    with pytest.raises(ValueError, match="must have the model_type bert, not gpt2"):
        bert.load(model)


def test_reading_glosses(tmp_path):
    lines = ["  1 a licence", '00000001 13 n 01 rye 0 000 | a grain; "rye bread"  ', ""]
    lines.append("00000002 05 n 01 cat 0 000 | a pet")
    (path := tmp_path / "data.noun").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    glosses, labels = lora.read_glosses(path)
    assert glosses == ["a grain", "a pet"] and labels.tolist() == [1, 0]
    path.write_text("\n".join([*lines, "cat, a pet"]))
    with pytest.raises(ValueError, match=r"data\.noun, line 5: expected"):
        lora.read_glosses(path)
