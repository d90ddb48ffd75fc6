"""Any file gives its tensors or an InputError, and nothing in it is ever run."""

import collections
import contextlib
import functools
import io
import os
import pickle
import sys
import zipfile

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optbench.engines.base import Failure, Result
from optbench.engines.neural.checkpoint import read_tensors
from optbench.errors import InputError
from tests.engines.neural.invented import BY_NAME, engine_for, load, state_dict
from tests.support import embed

WATER = embed("O")


def module():
    torch.manual_seed(0)
    shared = torch.nn.Linear(3, 3)
    return torch.nn.Sequential(shared, torch.nn.BatchNorm1d(3), torch.nn.Sequential(shared))


def saved(value, **options):
    buffer = io.BytesIO()
    torch.save(value, buffer, **options)
    return buffer.getvalue()


def repacked(data, change, compression=zipfile.ZIP_STORED):
    """Pass a checkpoint's pickle through `change`, and make its checksum right again."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(buffer, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith(".pkl") else old.read(name))
    return buffer.getvalue()


def assert_equal(found, wanted):
    assert found.keys() == wanted.keys()
    for name, tensor in wanted.items():
        assert found[name].dtype == tensor.dtype
        assert torch.equal(found[name], tensor)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints") / "file.ckpt"


def read(path, data):
    path.write_bytes(data)
    return read_tensors(path)


class Calls:
    """Unpickles as a call of the function."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def lightning(network):
    optimizer = torch.optim.Adam(network.parameters())
    cycle = collections.defaultdict(list, {(1, 2): {3}, 4: frozenset("a"), "b": b"\xff"})
    cycle["self"] = cycle
    extras = {"cycle": cycle, "optimizer": functools.partial(torch.optim.AdamW, lr=1)}
    return {"state_dict": network.state_dict(), "optimizer": optimizer, "hyper_parameters": extras}


FORMS = {
    "state dict": lambda network: network.state_dict(),
    "parameters": lambda network: network.state_dict(keep_vars=True),
    "module": lambda network: network,
    "lightning": lightning,
    "training state": lambda network: {"epoch": 3, "model": network.state_dict()},
}


@pytest.mark.quick
@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_state_dict(form, protocol, path):
    data = saved(FORMS[form](module()), pickle_protocol=protocol)
    assert_equal(read(path, data), module().state_dict())


def test_cuda_storages_are_read_on_the_cpu_from_a_compressed_archive(path):
    def to_cuda(text):
        assert b"X\x03\x00\x00\x00cpu" in text
        return text.replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:3")

    data = repacked(saved(module()), to_cuda, zipfile.ZIP_DEFLATED)
    assert_equal(read(path, data), module().state_dict())


def test_views_and_dtypes_survive(path):
    base = torch.arange(24.0).reshape(4, 6)
    tensors = {"whole": base, "view": base.T[1::2, 1:], "none": base[:0], "one": base[2, 3]}
    for dtype in (torch.float64, torch.float16, torch.bfloat16, torch.int64, torch.bool):
        tensors[str(dtype)] = base.to(dtype)
    assert_equal(read(path, saved(tensors)), tensors)


@pytest.mark.quick
@pytest.mark.parametrize("place", ["beside", "inside", "instead"])
def test_calls_in_the_file_are_never_made(place, path, tmp_path):
    calls, weights = Calls(os.mkdir, str(tmp_path / "made")), {"w": torch.ones(2)}
    if place == "instead":
        with pytest.raises(InputError, match="no network weights"):
            read(path, saved(calls))
    else:
        value = {"state_dict": weights, "x": calls} if place == "beside" else weights | {"x": calls}
        assert_equal(read(path, saved(value)), weights)
    assert not (tmp_path / "made").exists()
    torch.load(path, weights_only=False)  # the file does work where it is trusted
    assert (tmp_path / "made").exists()


def test_modules_named_in_the_file_are_never_imported(path, tmp_path, monkeypatch):
    (tmp_path / "elsewhere.py").write_text("class OrderedDict: ...")
    monkeypatch.syspath_prepend(tmp_path)
    data = repacked(saved(module()), lambda text: text.replace(b"collections\n", b"elsewhere\n"))
    assert_equal(read(path, data), module().state_dict())
    assert "elsewhere" not in sys.modules


def with_pickle(text):
    return repacked(saved({}), lambda _: text)


def looped():
    network = module()
    network[2].add_module("again", network)
    return network


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return buffer.getvalue()


FOREIGN = {
    "empty": (lambda: b"", "is empty"),
    "text": (lambda: b"3\n\nO 0 0 0\n", "not a PyTorch checkpoint"),
    "pickle": (lambda: pickle.dumps({}), "not a PyTorch checkpoint"),
    "lfs": (lambda: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    "html": (lambda: b"\n<!DOCTYPE html>", "web page"),
    "legacy": (lambda: saved({}, _use_new_zipfile_serialization=False), "before 1.6"),
    "zip": (lambda: zipped("a/b.txt"), "unpack it first"),
    "script": (lambda: zipped("a/data.pkl", "a/constants.pkl"), "TorchScript"),
    "half": (lambda: saved(module())[:2000], "cut short"),
    "tensor": (lambda: saved(torch.ones(3)), "no network weights"),
    "sparse": (lambda: saved({"w": torch.eye(2).to_sparse()}), "sparse"),
    "unknown": (lambda: saved(module()), "fits no architecture.*SchNet.*'0.weight'"),
    "loop": (lambda: saved(looped()), "contain themselves"),
    "vast": (lambda: saved({"w": torch.ones(1).expand(10**6, 10**6)}), "more data than it holds"),
    "far memo": (lambda: with_pickle(b"\x80\x02}r\xff\xff\xff\x7f."), "no network weights"),
    "long text": (lambda: with_pickle(b"\x80\x04\x8d" + b"\x7f" * 8), "damaged"),
    "deep": (lambda: with_pickle(b"\x80\x02})" + b"\x85" * 200_000 + b"Ns."), "no network weights"),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_file_is_named_for_what_it_is(kind, path):
    make, words = FOREIGN[kind]
    path.write_bytes(make())
    with pytest.raises(InputError, match=f"{path.name}.*{words}"):
        load(path)


def test_a_missing_file_and_a_folder_are_input_errors(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_tensors(tmp_path / "absent")
    with pytest.raises(InputError, match="not a file"):
        read_tensors(tmp_path)


@pytest.mark.parametrize(
    ("name", "tensor", "words"),
    [
        ("mixing.1.mu_channel_mix.weight", None, r"mixing.1.mu_channel_mix.weight is missing"),
        ("mixing.1.mu_channel_mix.weight", torch.ones(24, 5), r"\[24, 5\] where .* \[24, 12\]"),
        ("mixing.1.mu_channel_mix.weight", torch.full((24, 12), torch.nan), "NaN"),
        ("charge_embedding.weight", torch.ones(3), "no place for .*charge_embedding"),
        ("cutoff_fn.cutoff", torch.zeros(1), "cutoff is 0"),
    ],
)
def test_loading_is_strict_and_says_what_does_not_fit(name, tensor, words, tmp_path):
    tensors = state_dict("PaiNN") | {f"net.representation.{name}": tensor}
    with pytest.raises(InputError, match=f"looks like PaiNN, but .*{words}"):
        engine_for("PaiNN", tmp_path, tensors=tensors)


@pytest.mark.parametrize("prefix", ["", "module._orig_mod.model."])
@pytest.mark.parametrize("name", BY_NAME)
def test_the_architecture_is_recognised_under_any_prefix(name, prefix, tmp_path):
    tensors = {prefix + key[len("net.") :]: value for key, value in state_dict(name).items()}
    assert engine_for(name, tmp_path, tensors=tensors).versions()["architecture"] == name


EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=4
)
SOUND = [saved(FORMS[form](module())) for form in ("module", "lightning")]


def edited(data, edits, keep_length=False):
    for place, length, new in edits:
        start = int(place * len(data))
        data = data[:start] + new + data[start + (len(new) if keep_length else length) :]
    return data


@settings(max_examples=400)
@given(st.sampled_from(SOUND), EDITS, st.booleans())
def test_damage_to_the_file_never_gives_other_weights(path, data, edits, keep_length):
    with contextlib.suppress(InputError):
        assert_equal(read(path, edited(data, edits, keep_length)), module().state_dict())


@given(st.sampled_from(SOUND), st.floats(0, 1, exclude_max=True))
def test_a_file_cut_anywhere_is_refused(path, data, share):
    with pytest.raises(InputError):
        read(path, data[: int(share * len(data))])


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")
@settings(max_examples=400)
@given(st.sampled_from(SOUND), EDITS, st.booleans())
def test_damage_that_the_checksum_misses_gives_tensors_or_our_error(path, data, edits, keep_length):
    with contextlib.suppress(InputError):
        tensors = read(path, repacked(data, lambda text: edited(text, edits, keep_length)))
        assert all(tensor.clone().shape == tensor.shape for tensor in tensors.values())


@settings(max_examples=150)
@given(st.sampled_from(sorted(BY_NAME)), st.data())
def test_a_tensor_lost_or_reshaped_gives_our_error_or_a_network_that_runs(path, name, data):
    tensors = state_dict(name)
    key = data.draw(st.sampled_from(sorted(tensors)))
    shape = data.draw(st.none() | st.lists(st.integers(0, 14), max_size=3))
    tensors[key] = None if shape is None else torch.ones(shape)
    with contextlib.suppress(InputError):
        (answer,) = engine_for(name, path.parent, tensors=tensors).compute([WATER])
        assert isinstance(answer, Result | Failure)
