from glyco_pipeline.readers.options import Reading
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline_tests.helpers import REPOSITORY


def test_a_users_setting_beats_the_profile_and_the_rest_follows_it():
    settings = parse_settings({"day_night": {"max_epochs": 3}}, {"profile": "published"})
    own = parse_settings(settings.given()).for_study("day_night")
    assert (own.max_epochs, own.shared_units, own.patience) == (3, 128, 5)


def test_layers_merge_key_by_key():
    layers = {"preparation": {"hypo_mg_dl": 54}}, {"preparation": {"hyper_mg_dl": 250}}
    preparation = parse_settings(*layers).preparation
    assert (preparation.hypo_mg_dl, preparation.hyper_mg_dl) == (54, 250)


def test_every_reading_option_is_documented():
    page = (REPOSITORY / "docs/formats.md").read_text()
    assert [name for name in Reading.model_fields if f"`{name}`" not in page] == []


def test_bedtimes_inputs_decide_its_streams_ablations_and_caveat():
    def bedtime(**changes):
        return parse_settings({"bedtime": changes}).for_study("bedtime")

    assert (bedtime().streams, bedtime().thesis_streams) == ([], ["basal", "boluses", "meals"])
    alone = bedtime(inputs=["cgm"], use_thesis_network=True)
    assert (alone.streams, list(alone.arms)) == ([], ["bedtime"])
    thesis = bedtime(inputs=["rai", "cgm"], night_basal="delivered")
    assert thesis.streams == ["basal", "boluses"]
    assert list(thesis.arms) == ["bedtime", "bedtime:cgm", "bedtime:expected_basal"]
    assert "no prediction" in thesis.caveat
    assert bedtime().caveat is None
