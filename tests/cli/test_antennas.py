import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import afdm_torch as a
from afdm_torch.core.tensors import tensors_in
from afdm_torch.link.source import Simulation

TWO = "antennas.tx=2 antennas.rx=2"
QUICK = "trainer.max_steps=2 recipe.batch_size=2 recipe.validation_frames=4"
LINKS = {
    "filters": lambda: a.Link(
        a.AFDM(32),
        radios=a.Radios(a.Mixer(1, 3), a.Mixer([1, 0, -1], q_filter=[1, 0.1])),
        antennas=a.Antennas(2, 3),
    ),
    "pilots": lambda: a.Link(a.AFDM(128), pilots=a.Pilots(), antennas=a.Antennas(2, 2)),
    "hardware": lambda: a.Link(
        a.AFDM(32), impairments=[a.RappAmplifier(), a.DCOffset()], antennas=a.Antennas(1, 2)
    ),
}


def test_evaluation_with_metrics_a_code_and_lists(command):
    metrics = "evm,ser,throughput,channel_nmse,tx_nmse,rx_image_rejection"
    printed = command(
        f"afdm-eval {TWO} antennas.correlation=0.2 waveform.size=128 csi=pilot code=ldpc "
        "iqi.rx.amplitude_db=[1,0.5] impairments=[dc_offset] receivers=[blind_em] snr_db=30 "
        f"stop.max_frames=4 metrics=[{metrics}] output_dir=a",
        "+impairments.dc_offset.per_antenna=[{level_db:-50},{level_db:-60}]",
    )
    assert "2×2 antennas, correlation Tx 0.2, Rx 0.2" in printed
    assert "DCOffset(level_db=-50) | DCOffset(level_db=-60)" in printed
    (point,) = a.Results.from_csv("a/results.csv").points
    bits = 128 - 62  # of each stream: QPSK at rate 1/2, beside the pilots
    assert (point.bits, point.bit_errors) == (4 * 2 * bits, 0)
    assert point.ebn0_db == pytest.approx(30 + 10 * math.log10(128 / (2 * bits)))
    assert point.metrics["throughput"] == pytest.approx(2 * bits / (128 + 2))
    assert max(point.metrics[f"{name}_db"] for name in ("evm", "channel_nmse", "tx_nmse")) < -15
    assert point.metrics["rx_image_rejection_db"] > 30


def test_a_folder_of_one_antenna_is_not_resumed_with_several(command):
    line = "afdm-eval receivers=[mmse] snr_db=10 stop.max_frames=4 output_dir=a"
    command(line)
    assert "antennas.rx was None, is 2" in command(f"{line} antennas.rx=2", fails=True)
    assert "antennas" in command("afdm-transmit antennas.rx=2", fails=True)


def test_training_on_several_counts_and_on_a_file(command):
    model = f"afdm-train model=learned_unfolded model.layers=2 {QUICK}"
    other = "+other_links={three:{antennas:{tx:1,rx:3}}}"
    command(f"{model} {TWO} recipe.validation_snr_db=10 output_dir=a", other)
    command(f"afdm-export {TWO} frames=10 snr_db=10 output_dir=b")
    command(
        "afdm-train model=learned_unfolded model.layers=2 trainer.max_steps=2 trainer.logger=false "
        "recipe.batch_size=2 data=b/frames.npz init=a/best.ckpt output_dir=c"
    )
    link = a.Link(antennas=a.Antennas(2, 2))
    first, second = (a.load_receiver(f"{one}/best.ckpt", link).layers[1][-1].weight for one in "ac")
    assert first.any()
    assert not torch.equal(first, second)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", LINKS)
def test_a_file_gives_back_the_frames_of_its_link(tmp_path, name, suffix):
    link = LINKS[name]()
    file = a.FrameFile(a.export_frames(link, tmp_path / f"a.{suffix}", 3, 10, progress=False))
    assert not file.frame_format.difference(link.frame_format)
    assert file.frame_format.prefix_length == link.prefix_length
    wanted = a.Knows.IDEAL_RADIOS | (a.Knows.HARDWARE if link.impairments else a.Knows.NOTHING)
    drawn, read = Simulation(link).test_batch(0, 10.0, 0, wanted), file.test_batch(0, 10.0, 0)
    drawn = replace(drawn, observation=replace(drawn.observation, interference=None))
    assert read.observation.antennas == link.antennas.counts
    for ours, theirs in zip(tensors_in(read), tensors_in(drawn), strict=True):
        torch.testing.assert_close(ours, theirs[:3])


def script_fields(frames):
    """What a user's script would save, in rows."""
    link = a.Link(
        a.AFDM(32), radios=a.Radios(rx=a.Mixer(alpha=[0.1, 0.2, 0])), antennas=a.Antennas(2, 3)
    )
    drawn = link.draw(frames, a.seeded_generator(0))
    sent = link(drawn, 25)
    arrays = {
        "samples": sent.observation.samples,
        "bits": sent.bits,
        "path_gains": drawn.paths.gains,
    }
    arrays |= {
        "path_delays": drawn.paths.delays[:, 0, 0],
        "path_doppler": drawn.paths.doppler[:, 0, 0],
    }
    settings = {"tx_antennas": 2, "rx_antennas": 3, "frame_size": 32, "snr_db": 25}
    settings |= {"rx_alpha": [0.1, 0.2, 0], "rx_theta_deg": 0, "tx_alpha": 0, "tx_theta_deg": 0}
    return link, sent, settings, {name: one.numpy() for name, one in arrays.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frames", [1, 3, 5])
@pytest.mark.parametrize("in_columns", [False, True])
def test_a_scripts_file_with_paths(tmp_path, frames, in_columns):
    link, sent, settings, arrays = script_fields(frames)
    if in_columns:
        arrays = {name: np.moveaxis(one, 0, -1) for name, one in arrays.items()}
        if frames == 1:  # as MATLAB stores them
            arrays = {name: one[..., 0] if one.ndim > 2 else one for name, one in arrays.items()}
    np.savez(tmp_path / "a.npz", **settings, **arrays)
    file = a.FrameFile(tmp_path / "a.npz")
    expected = a.Cascade(link.frame_format)(sent.observation)
    torch.testing.assert_close(
        file.detect(a.Cascade(file.frame_format)), expected, atol=0.1, rtol=1e-3
    )


def test_mistakes_in_a_scripts_file_are_named(tmp_path):
    _, _, settings, arrays = script_fields(5)

    def read(*left_out, **changes):
        fields = {k: v for k, v in (settings | arrays | changes).items() if k not in left_out}
        np.savez(tmp_path / "a.npz", **fields)
        return a.FrameFile(tmp_path / "a.npz")

    with pytest.raises(a.InputError, match="several antennas need tx_antennas and rx_antennas"):
        read("tx_antennas", "rx_antennas")
    with pytest.raises(a.InputError, match="4 antennas × 32 samples"):
        read(rx_antennas=4)
    with pytest.raises(a.InputError, match="path_gains is 5×2×3×4, but must be 5×3×2×…"):
        read(path_gains=arrays["path_gains"].swapaxes(1, 2))
    with pytest.warns(UserWarning, match=r"hold 0\.7\d? times.*1/√Tx"):
        read(path_gains=arrays["path_gains"] * 2**0.5)
