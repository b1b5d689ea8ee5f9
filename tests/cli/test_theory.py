import pytest
from hydra import compose, initialize_config_module

from afdm_torch import LDPC, InputError, analysis
from afdm_torch.cli.data import build_source
from afdm_torch.cli.theory import theory_curves
from afdm_torch.link.source import FrameSource

pytestmark = pytest.mark.filterwarnings("ignore:AFDM loses full diversity")


def configured(*overrides):
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        return compose("eval", list(overrides))


def curves_of(*overrides, snrs=(10.0, 15.0)):
    config = configured(*overrides)
    source = build_source(config)
    return theory_curves(config, source, list(snrs))["ber"], source.link


def test_a_short_frame_gets_the_whole_sums():
    curves, link = curves_of("experiment=fig3b", "theory=[abep,Union-Bound,matched_filter,abep]")
    assert curves == {
        label: ([10, 15], formula(link, [10, 15]).tolist())
        for label, formula in {
            "ABEP of eq. 23 (approximation)": analysis.abep,
            "union bound on true ML": analysis.union_bound,
            "matched-filter bound": analysis.matched_filter_bound,
        }.items()
    }


def test_a_cut_sum_is_not_called_a_bound():
    curves, link = curves_of("theory=union_bound", "channel=awgn", "waveform.size=16")
    expected = analysis.union_bound(link, [10, 15], max_weight=2).tolist()
    assert curves == {"union sum, events of weight ≤ 2 (approximation)": ([10, 15], expected)}


def test_drawn_channels_are_labelled_as_sampled():
    curves, _ = curves_of("theory=matched_filter", "waveform.size=8", "channel.paths=2")
    assert list(curves) == ["matched-filter bound, sampled"]


def test_the_floor_and_the_references():
    curves, link = curves_of("experiment=fig2", "theory=[awgn,rayleigh,uncompensated]")
    assert [ber for _, ber in curves.values()] == [
        analysis.awgn_ber("qpsk", [10, 15]).tolist(),
        analysis.rayleigh_ber("qpsk", [10, 15]).tolist(),
        analysis.uncompensated_ber(link, [10, 15]).tolist(),
    ]
    assert "approximation" in list(curves)[-1]


@pytest.mark.parametrize(("snr", "drawn"), [(10, [9.5, 10, 10.5]), (120, [119.5, 120])])
def test_one_snr_becomes_a_visible_line(snr, drawn):
    curves, _ = curves_of("theory=awgn", snrs=[snr])
    assert [snrs for snrs, _ in curves.values()] == [drawn]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("theory=union", "choose from abep, union_bound"),
        ("theory=awgn csi=pilot", "pilots"),
        ("theory=abep channel=awgn", "Rayleigh gains"),
        ("theory=abep channel=tdl", "TDLChannel"),
        ("theory=union_bound iqi=frequency_selective", "frequency-selective"),
        ("theory=matched_filter impairments=[cfo]", "other impairments"),
        ("theory=union_bound waveform.size=8192", "too large for N = 8192"),
        ("theory=uncompensated", "AWGN"),
        ("theory=uncompensated channel=awgn waveform=ofdm", "spreads over 1$"),
    ],
)
def test_what_a_formula_does_not_cover_is_refused(overrides, cause):
    with pytest.raises(InputError, match=f"^theory: .*{cause}"):
        curves_of(*overrides.split())


def test_a_code_and_a_data_file_are_refused():
    config = configured("theory=awgn")
    with pytest.raises(InputError, match=r"^theory: .*data file"):
        theory_curves(config, FrameSource(), [10.0])
    source = build_source(config)
    # Set afterwards, as building a coded link would load Sionna.
    source.link.code = LDPC()
    with pytest.raises(InputError, match=r"^theory: .*a code"):
        theory_curves(config, source, [10.0])
