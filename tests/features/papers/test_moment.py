import json
import sys
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxstress import InputError
from jaxstress.backend.xla import compiler_options
from jaxstress.features.kinds import KINDS
from jaxstress.models import moment
from jaxstress.models.moment import patches_of
from tests.features.papers.builders_moment import CONFIG, T5, tiny_moment


def applied(module, params, inputs):
    return jax.jit(module.apply, compiler_options=compiler_options())({"params": params}, inputs)


def test_the_encoder_equals_the_momentfm_package(tmp_path):
    momentfm, torch = pytest.importorskip("momentfm"), pytest.importorskip("torch")
    from safetensors.torch import save_model

    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="pre-trained"):
        theirs = momentfm.MOMENT(Namespace(**CONFIG)).eval()
    for each in theirs.parameters():
        each.data.normal_(0, 0.6)
    save_model(theirs, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(CONFIG))
    series = np.random.default_rng(0).normal(size=(4, 512)).cumsum(1) * [[1], [100], [1e-5], [0]]
    series = series.astype(np.float32)
    expected = theirs.embed(x_enc=torch.tensor(series[:, None])).embeddings.detach()
    encoder, params, _ = moment.load_weights(str(tmp_path))
    np.testing.assert_allclose(applied(encoder, params, series), expected, atol=1e-4, rtol=0)


def test_the_stack_equals_the_real_encoder_of_flan_t5():
    transformers, torch = pytest.importorskip("transformers"), pytest.importorskip("torch")
    from huggingface_hub import hf_hub_download

    try:
        path = hf_hub_download("google/flan-t5-small", moment.WEIGHTS, local_files_only=True)
    except OSError:
        pytest.skip("needs google/flan-t5-small in the Hugging Face cache")
    folder = Path(path).parent
    theirs = transformers.T5EncoderModel.from_pretrained(folder, local_files_only=True).eval()
    # Longer than the farthest bucket's distance.
    words = torch.tensor(np.random.default_rng(0).integers(3, 32_000, (1, 140)))
    with torch.no_grad():
        tokens, expected = theirs.shared(words).numpy(), theirs(words).last_hidden_state.numpy()
    stack = moment.stack_of(json.loads((folder / moment.CONFIG).read_text()))
    params = moment.read_params(path, {"stack": moment.param_shapes(stack, tokens.shape)})
    np.testing.assert_allclose(applied(stack, params["stack"], tokens), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("kind", "rate_hz", "kept_hz", "lost_hz"),
    [("eda", 8, 0.5, 0.004), ("bvp", 64, 2, 25), ("ecg", 128, 10, 0.02)],
)
def test_patches_keep_the_band_without_delay(kind, rate_hz, kept_hz, lost_hz):
    def wave(hz, rate_hz):
        return np.sin(2 * np.pi * hz * np.arange(64 * rate_hz) / rate_hz)

    own_hz = KINDS[kind].rate_hz
    patches = patches_of(kind, (5 + wave(kept_hz, own_hz) + wave(lost_hz, own_hz))[:, None])
    assert patches.shape == (rate_hz // 8, 512)
    middle = slice(20 * rate_hz, 44 * rate_hz)
    expected = 2**0.5 * wave(kept_hz, rate_hz)
    np.testing.assert_allclose(patches.ravel()[middle], expected[middle], atol=0.06)


def test_a_short_window_is_mirrored_and_a_flat_one_is_zero():
    known = np.random.default_rng(0).uniform(1, 2, (200, 1))
    short = np.concatenate([np.full((56, 1), np.nan), known])
    mirrored = np.concatenate([known[56:0:-1], known])
    np.testing.assert_allclose(patches_of("eda", short), patches_of("eda", mirrored), atol=1e-5)
    assert not patches_of("eda", np.full((256, 1), 0.3)).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t5_config": T5 | {"d_ff": 13}}, "wi_0.weight is not finite, or not of the shape"),
        ({"t5_config": T5 | {"num_layers": 3}}, "does not hold.*block.2"),
        ({"t5_config": T5 | {"feed_forward_proj": "relu"}}, "only 'gated-gelu'"),
        ({"t5_config": T5 | {"d_model": 20_000, "d_ff": 20_000}}, "the limit is 2,000"),
        ({"t5_config": T5 | {"num_layers": 10_000}}, "out of range"),
        ({"t5_config": None}, "does not describe MOMENT"),
        ({"revin_affine": True}, "revin_affine"),
        ({"patch_stride_len": 4}, "patch_stride_len"),
    ],
)
def test_another_model_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        moment.load_weights(tiny_moment(tmp_path, **changes))


def test_missing_and_cut_files_and_packages_are_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"there is no .*config\.json"):
        moment.load_weights(str(tmp_path))
    path = Path(tiny_moment(tmp_path), moment.WEIGHTS)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(InputError, match="safetensors does not hold"):
        moment.load_weights(str(tmp_path))
    monkeypatch.setitem(sys.modules, "safetensors", None)
    with pytest.raises(InputError, match=r"\.\[moment\]"):
        moment.load_weights(str(tmp_path))


def test_a_name_goes_through_the_hubs_client(tmp_path, monkeypatch):
    def download(source, name, local_files_only=False):
        if local_files_only or source != "someone/tiny":
            raise FileNotFoundError("404 Not Found")
        return tmp_path / name

    monkeypatch.setattr(pytest.importorskip("huggingface_hub"), "hf_hub_download", download)
    digest = moment.load_weights(tiny_moment(tmp_path)).digest
    assert moment.load_weights("someone/tiny").digest == digest
    with pytest.raises(InputError, match=r"someone/else is no folder.*404"):
        moment.load_weights("someone/else")
