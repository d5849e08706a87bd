"""A tiny MOMENT with random weights, in the files of a published one."""

import json

import numpy as np
import pytest

T5 = {"d_model": 8, "d_ff": 12, "d_kv": 3, "num_heads": 2, "num_layers": 2, "vocab_size": 4}
T5 |= {"feed_forward_proj": "gated-gelu"}
CONFIG = {
    "task_name": "embedding",
    "transformer_type": "encoder_only",
    "transformer_backbone": "google/flan-t5-small",
    "d_model": None,
    "seq_len": 512,
    "patch_len": 8,
    "patch_stride_len": 8,
    "t5_config": T5,
}
BLOCK = {
    **{f"0.SelfAttention.{name}": (6, 8) for name in "qkv"},
    **{f"1.DenseReluDense.wi_{number}": (12, 8) for number in range(2)},
    **{f"{number}.layer_norm": (8,) for number in range(2)},
    "0.SelfAttention.o": (8, 6),
    "1.DenseReluDense.wo": (8, 12),
}
SHAPES = {
    **{f"encoder.block.{n}.layer.{name}": BLOCK[name] for n in range(2) for name in BLOCK},
    "encoder.block.0.layer.0.SelfAttention.relative_attention_bias": (32, 2),
    "encoder.final_layer_norm": (8,),
    "patch_embedding.value_embedding": (8, 8),
}


def tiny_moment(folder, seed=0, **changes):
    save_file, rng = pytest.importorskip("safetensors.numpy").save_file, np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {f"{name}.weight": rng.normal(0, 0.6, shape) for name, shape in SHAPES.items()}
    save_file({name: x.astype("f") for name, x in tensors.items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(CONFIG | changes))
    return str(folder)
