import skrf


def test_the_demo_leaves_a_database_files_and_plots(lab):
    mine = lab.write("out/delay-scan-waveform.png", "mine")
    result = lab.cli("demo", "--out", "out")
    assert result.exit_code == 0
    out = lab.folder / "out"
    assert {file.suffix for file in out.iterdir()} >= {".db", ".s3p", ".ts", ".csv", ".png"}
    assert (mine.read_text(), (out / "delay-scan-waveform-2.csv").exists()) == ("mine", True)
    laser = skrf.Network()
    laser.read_touchstone(str(out / "three-port-laser.s3p"))
    assert abs(laser.s[:, 2, 0]).min() > 100 * abs(laser.s[:, 0, 2]).mean()  # light goes one way
    assert "simulated" in laser.comments.lower()


def test_init_keeps_what_the_user_has_changed(lab):
    mine = lab.write("work/bench-vcsel.yaml", "# mine\n")
    result = lab.cli("init", "work")
    assert mine.read_text() == "# mine\n"
    assert "left as it is" in result.stderr
    assert lab.cli("check", "work/delay-scan.yaml", "--bench", "work/bench-eo.yaml").exit_code == 0
