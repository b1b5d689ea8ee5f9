import json
from pathlib import Path

import numpy as np
import pytest

from afdm_torch import Burst
from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from scripts.simulated_air import Air, write_cu8

DATA = bytes(range(200))


@pytest.fixture
def receive(command, monkeypatch):
    """afdm-receive with a description that has no payload, and without the slow figure."""
    monkeypatch.setattr("afdm_torch.cli.receive.save_reception_plot", lambda *_: None)
    Burst.draw(frames=4, seed=1).save("format")

    def run(samples, *more, fails=False):
        write_cu8(samples, Path("capture.cu8"))
        line = "afdm-receive burst=format recording=capture.cu8 output_dir=rx"
        return command(line, *more, fails=fails)

    return run


def report():
    return json.loads(Path("rx/report.json").read_text())


def payload_files():
    return {path.name: path.read_bytes() for path in Path("rx").glob("*.bin")}


@pytest.mark.parametrize("name", [None, CHECKPOINT_FOLDER / "learned_unfolded_pilot.ckpt"])
def test_a_file_crosses_cheap_radios(name, command, receive):
    Path("a, b (1).txt").write_bytes(DATA)
    command("afdm-transmit frames=4 output_dir=tx", "payload=a, b (1).txt")
    heard = Air().record(Burst.load("tx"), 2)[6000:]
    printed = receive(heard, *([f"receiver={name}"] if name else []))
    assert payload_files() == {"payload.bin": DATA}
    assert f"(0 of 4,872 bits), behind {name or 'front_end_em'}" in printed
    assert report()["payloads"] == [{"file": "payload.bin", "bytes": 200, "missing": []}]
    Path("rx/frames.npz").unlink()
    assert "payload.bin exists" in receive(heard, fails=True)


def test_an_incomplete_payload_is_no_payload_bin(receive):
    samples = Burst.draw(frames=4, payload=DATA).samples
    assert "no payload.bin" in receive(samples[:-3000], "receiver=mmse", fails=True)
    assert payload_files() == {"payload.incomplete.bin": DATA[:144] + bytes(56)}
    assert report()["payloads"][0]["missing"] == [[144, 200]]
    assert (report()["evm_db"], report()["ber"], report()["format_version"]) == (None, None, 2)


def test_a_payload_without_an_intact_frame_fails(receive):
    heard = Air(snr_db=2).record(Burst.draw(frames=4, payload=DATA))
    assert "no frame passes" in receive(heard, "receiver=mmse", fails=True)
    assert payload_files() == {}


def test_each_payload_gets_a_file(receive):
    bursts = [Burst.draw(frames=4, payload=data) for data in (b"", b"x", DATA)]
    printed = receive(np.concatenate([one.samples for one in bursts])[:-3000], "receiver=mmse")
    assert payload_files() == {
        "payload.bin": b"",
        "payload.2.bin": b"x",
        "payload.3.incomplete.bin": DATA[:144] + bytes(56),
    }
    assert "56 of 200 bytes are missing (144 to 199)" in printed
    assert "in the 8 frames whose bits are known" in printed


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("receiver=mmsee", "did you mean mmse"),
        ("receiver=cascade", "receiver: cascade: Cascade needs"),
        ("receiver=fir_cascade", "needs only pilots"),
        ("receiver.itrations=2", "did you mean iterations"),
    ],
)
def test_a_bad_receiver_is_named(argument, message, receive):
    assert message in receive(np.zeros(8, complex), argument, fails=True)


@pytest.mark.parametrize(("name", "message"), [("x", "x does not exist"), (".", ". is a folder")])
def test_a_bad_payload_is_named(name, message, command):
    assert f"payload: {message}" in command(f"afdm-transmit payload={name}", fails=True)
