"""A BERT encoder with low-rank adapters, read from the files of a Hugging Face model."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.flax import load_file
from tokenizers import Padding, Tokenizer, Truncation


def load(model):
    """The settings, weights and tokenizer of a model, by its name on the hub or its folder."""

    def file(name):
        if not Path(model).is_dir():
            return hf_hub_download(model, name)
        if not (path := Path(model, name)).is_file():
            raise FileNotFoundError(f"{model} holds no {name}.")
        return str(path)

    config = json.loads(Path(file("config.json")).read_text(encoding="utf-8"))
    needed = {"model_type": "bert", "hidden_act": "gelu", "position_embedding_type": "absolute"}
    for setting, value in needed.items():
        if config.get(setting, value) != value:
            raise ValueError(f"{model} must have the {setting} {value}, not {config[setting]}.")

    def usual(name):  # a model with a head has a prefix, and early ones name their norms otherwise
        return name.removeprefix("bert.").replace(".gamma", ".weight").replace(".beta", ".bias")

    weights = {
        usual(k): v.astype("float32") for k, v in load_file(file("model.safetensors")).items()
    }
    return config, weights, Tokenizer.from_file(file("tokenizer.json"))


def tokenize(tokenizer, texts, length):
    """The tokens, cut or padded to one length, and which of them are no padding."""
    sizes = {"padding": Padding(length=length), "truncation": Truncation(length)}
    encoded = tokenizer.compile().encode_batch(texts, **sizes)
    return np.array([e.ids for e in encoded]), np.array([e.attention_mask for e in encoded], bool)


def new_adapters(config, key, rank):
    """One pair for each query and value projection. The columns of A have a norm near 1."""
    width, layers = config["hidden_size"], range(config["num_hidden_layers"])
    names = [f"encoder.layer.{i}.attention.self.{n}" for i in layers for n in ("query", "value")]
    firsts = jax.random.normal(key, (len(names), width, rank)) / width**0.5
    return {
        name: {"lora_a": a, "lora_b": jnp.zeros((rank, width))}
        for name, a in zip(names, firsts, strict=True)
    }


def encode(config, weights, adapters, tokens, mask):
    """For each text, the mean of the last layer over its tokens."""

    def dense(name, x):
        y = x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]
        return (
            y + x @ adapters[name]["lora_a"] @ adapters[name]["lora_b"] if name in adapters else y
        )

    def norm(name, x):
        x = jax.nn.standardize(x, epsilon=config["layer_norm_eps"])
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    def table(name):
        return weights[f"embeddings.{name}_embeddings.weight"]

    x = table("word")[tokens] + table("position")[: tokens.shape[1]] + table("token_type")[0]
    x = norm("embeddings", x)
    by_head = *tokens.shape, config["num_attention_heads"], -1
    for number in range(config["num_hidden_layers"]):
        layer = f"encoder.layer.{number}"
        q, k, v = (
            dense(f"{layer}.attention.self.{name}", x).reshape(by_head)
            for name in ("query", "key", "value")
        )
        mixed = jax.nn.dot_product_attention(q, k, v, mask=mask[:, None, None]).reshape(x.shape)
        x = norm(f"{layer}.attention.output", x + dense(f"{layer}.attention.output.dense", mixed))
        hidden = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", hidden))
    return jnp.mean(x, axis=1, where=mask[..., None])
