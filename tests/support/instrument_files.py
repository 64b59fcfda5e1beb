"""Made-up files in the layouts that instruments save."""

import numpy as np


def _lines(template, *columns):
    return "".join(template.format(*row) + "\n" for row in zip(*columns, strict=True))


# Each of these holds VOLTS against TIMES in its first channel.
TIMES, VOLTS = [-2e-9, 0, 2e-9, 4e-9], [0.25, 1.5, -0.75, 0.125]
_ROWS = _lines("{:.4e},{}", TIMES, VOLTS)
_TWO = _lines("{:.4e},{},0.5", TIMES, VOLTS)
_TEK_SETTINGS = ["Record Length,4.0e+00,", "Source,CH2,", "Vertical Units,V,", ",,"]
_TEK_QUOTED = ['"Record Length",4,"Points"', '"Sample Interval",2e-9,s', '"Trigger Point",1,"Samples"', '"",,']
_INFINIIUM = (
    ",Channel 1\nRevision:,0\nPoints:,4\nXInc:,2.0E-09\nXOrg:,-2.0E-09\nX Units:,Second\nY Units:,Volt\nData:,\n"
)


def labview(x_columns, names, rows, *, mark=".", starts=("-2.0E-9",)):
    """`rows` has the text of each segment."""
    gap = "\t\t" if x_columns == "Multi" else "\t"
    text = f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\t{x_columns}\n"
    text += "Date\t2021/03/04\n***End_of_Header***\t\n"
    for start, segment in zip(starts, rows, strict=True):
        settings = {"Samples": 4, "Y_Unit_Label": "Volts", "X_Dimension": "Time", "X0": start, "Delta_X": "2.0E-9"}
        text += "\t\nChannels\t2\t\t\n" + "".join(f"{key}\t{value}{gap}{value}\t\n" for key, value in settings.items())
        text += f"***End_of_Header***\t\t\t\nX_Value\t{names}\tComment\n{segment}"
    return text.replace(".", mark)


WAVEFORMS = {
    "rigol.csv": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2.000000e-09,2.000000e-09\n"
    + _lines("{},{},0.5,", range(4), VOLTS),
    "rigol-one-channel.csv": "X,CH1,Start,Increment,\nSequence,VOLT,-6e-09,2e-09,\n"
    + _lines("{},{},", range(2, 6), VOLTS),
    "rigol-t0.csv": "CH1V,CH2V,t0 =-2.000000e-09, tInc = 2.000000e-09,\n" + _lines("{},0.5,,", VOLTS),
    "rigol-times.csv": "X,CH1,\nSecond,Volt,\n" + _ROWS.replace("\n", ",\n"),
    "tektronix-beside.csv": _lines("{},  {:.12f},  {},", _TEK_SETTINGS, TIMES, VOLTS),
    "tektronix-two-beside.csv": _lines("{0},{1:.4e},{2},,{0},{1:.4e},0.5", _TEK_SETTINGS, TIMES, VOLTS).replace(
        "CH2", "CH1", 1
    ),
    "tektronix-above.csv": "Model,MSO1\nFirmware Version,1.2\n\nHorizontal Units,S,\nSample Interval,2e-09,\n"
    "Record Length,4,\nVertical Units,V,A\nVertical Offset,0,0\n,,\nLabel,,\nTIME,CH1,CH2\n" + _TWO,
    "tektronix-two-above.csv": "Model,MSO5\nChannel,CH1,,Channel,CH2\nHorizontal Units,s,,Horizontal Units,s\n"
    "Vertical Units,V,,Vertical Units,V\n\nTIME,CH1,,TIME,CH2\n" + _lines("{0:.4e},{1},,{0:.4e},0.5", TIMES, VOLTS),
    "siglent-above.csv": "Record Length,Analog:4\nVertical Units,CH1:V,,\nHorizontal Units,s,,\n"
    "Source,CH1\nSecond,Value\n" + _ROWS,
    "siglent-beside.csv": "Record Length,4,,Source,CH1\nSample Interval,CH1:0.000000002,,Second,Volt\n"
    + _lines("{},,{:.11f},{}", ["Vertical Units,CH1:V", "Horizontal Units,s", ",", ","], TIMES, VOLTS),
    "keysight.csv": "x-axis,1,2\nsecond,Volt,Volt\n" + _TWO,
    "infiniium.csv": _INFINIIUM + _ROWS,
    "infiniium-no-times.csv": _INFINIIUM + _lines("{}", VOLTS),
    "rohde-schwarz.csv": "in s,C1 in V\n" + _ROWS,
    "one-time.lvm": labview("One", "Drive\tLight", [_TWO.replace(",", "\t").replace("5\n", "5\tlamp on\n", 1)]),
    "no-times.lvm": labview("No", "Drive\tLight", [_lines("\t{}\t0.5", VOLTS)], mark=","),
    "own-times.lvm": labview("Multi", "Drive\tX_Value\tLight", [_lines("{0:.4e}\t{1}\t{0:.4e}\t0.5", TIMES, VOLTS)]),
    "segments.lvm": labview(
        "No", "Drive\tLight", [_lines("\t{}\t0.5", half) for half in (VOLTS[:2], VOLTS[2:])], starts=("-2E-9", "2E-9")
    ),
    "menlo.txt": "# A spectrometer\n# Average over 10 waveforms. Start: -2000 ps\n# Time [ps]\tTHz Signal [V]\n"
    + _lines("{:.1f}\t{}", np.array(TIMES) * 1e12, VOLTS),
    "toptica.csv": "Time_abs/ps, Signal/V\n" + _lines("{:.3f}, {}", np.array(TIMES) * 1e12, VOLTS),
    "solver.txt": "   Time / ns      Probe (X; 1 0 25) [V]\n"
    + "-" * 30
    + "\n"
    + _lines("  {}   {}", [-2, 0, 2, 4], VOLTS),
}
WAVEFORMS_WITHOUT_VOLTS = {
    "lecroy.csv": "LECROYWR1,123,Waveform\nSegments,1,SegmentSize,4\nSegment,TrigTime,TimeSinceSegment1\n"
    "#1,04-Mar-2021 10:00:00,0\nTime,Ampl\n" + _ROWS,
    "tektronix-quoted.csv": _lines("{},{:.4e},{}", _TEK_QUOTED, TIMES, VOLTS),
}

# Each of these holds S21 against FREQUENCIES.
FREQUENCIES, S21 = [1e9, 2e9, 3e9], [0.1j, -1, 10]
DECIBELS, DEGREES = [-20.0, 0.0, 20.0], [90.0, 180.0, 0.0]
_POLAR = _lines("{:.0f},{},{}", FREQUENCIES, DECIBELS, DEGREES)
_PARTS = _lines("{:.0f},{},{}", FREQUENCIES, np.real(S21), np.imag(S21))
_PAIRS = _lines("{},{}", np.real(S21), np.imag(S21))
_PNA = "!CSV A.01.01\n!Maker,N1,123,A.1\n\nBEGIN CH1_DATA\n"
CITI_HEAD = "CITIFILE A.01.01\n#NA VERSION 1\nNAME DATA\nVAR FREQ MAG 3\n"
SEGMENTS = "SEG_LIST_BEGIN\nSEG 1000000000 2000000000 2\nSEG 3E9 3E9 1\nSEG_LIST_END\n"
TRANSMISSIONS = {
    "pna.csv": f"{_PNA}Freq(Hz),S21(DB),S21(DEG)\n{_POLAR}END\n\n",
    "pna-no-end.csv": f"{_PNA}Freq(Hz),S21(REAL),S21(IMAG)\n{_PARTS}",
    "pna-displayed.csv": f"{_PNA}Freq(Hz),S21 Log Mag(dB),S21 Phase(°)\n{_POLAR}END\n",
    "pna-channels.csv": f"{_PNA}Freq(Hz),S21(DB)\n{_lines('{:.0f},{}', FREQUENCIES, DECIBELS)}END\n\n"
    f"BEGIN CH2_DATA\nFreq(Hz),S21(DEG),S11(MAG)\n{_lines('{:.0f},{},0.5', FREQUENCIES, DEGREES)}END\n",
    "fieldfox.csv": f"! CSV\n! DATA Freq,S21,S21\n! FREQ UNIT Hz\n! DATA UNIT dB,Degrees\nBEGIN\n{_POLAR}END\n",
    "znb.csv": "# Version 1.00\n#\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n" + _PARTS.replace(",", ";").replace("\n", ";\n"),
    "zva.dat": "% Version 1.00\n%\nfreq[Hz] db:Trc2_S21 ang:Trc2_S21\n" + _POLAR.replace(",", " ").replace(".", ","),
    "solver.csv": '"Freq [GHz]","mag(S(2,1)) []","ang_rad(S(2,1)) [rad]"\n'
    + _lines("{},{},{}", [1, 2, 3], np.abs(S21), np.angle(S21)),
    "segments.cti": f"{CITI_HEAD}DATA S[2,1] RI\n{SEGMENTS}CONSTANT TIME 2021 3 4 10 00 00.0\nBEGIN\n{_PAIRS}END\n",
    "packages.cti": f"{CITI_HEAD}DATA S[1,1] RI\n{SEGMENTS}BEGIN\n{_PAIRS}END\n{CITI_HEAD}DATA S[2,1] DBANGLE\n"
    f"VAR_LIST_BEGIN\n1e9\n2e9\n3e9\nVAR_LIST_END\nBEGIN\n{_lines('  {},  {}', DECIBELS, DEGREES)}END\n",
    "pairs.mdf": "VAR Vg = 2\nBEGIN ACDATA\n# GHz S DB R 50\n% F n11x n11y n12x n12y n21x n21y n22x n22y\n"
    + _lines("{} -9 0 -9 0 {} {} -9 0", [1, 2, 3], DECIBELS, DEGREES)
    + "END\n",
    "generic.mdf": "VAR Vg(1) = 2\nBEGIN Sweep1.SP\n% freq(real) S[1,1](complex)\n% S[2,1](complex)\n"
    + _lines("{} 0.5 0\n {} {}", FREQUENCIES, np.real(S21), np.imag(S21))
    + "END\n",
}

# Each of these holds DECIBELS against FREQUENCIES in its first trace, and DEGREES in its second.
_FIRST, _SECOND = (_lines("{:.3e},{}", FREQUENCIES, values) for values in (DECIBELS, DEGREES))
TWO_TRACES = {
    "named.csv": f"Trace Name,Gain\nFormat,Log Mag\n\nTrace Data\nFrequency,Formatted Data\n{_FIRST}\n"
    f"Trace Name,Turn\nFormat,Phase\n\nTrace Data\nFrequency,Formatted Data\n{_SECOND}",
    "ena.csv": f'"# Channel 1"\n"# Trace 1"\nFrequency, Formatted Data, Formatted Data\n{_POLAR}',
    "spectrum.dat": "".join(
        f"Trace {number}:,,\nx-Unit,Hz,\ny-Unit,dBm,\nValues,3,\n{rows}".replace(",", ";")
        for number, rows in ((1, _FIRST), (2, _SECOND))
    ),
    "plain.csv": f"Sample 7\nfrequency [Hz],gain [dB]\n{_FIRST}\nSample 7\nfrequency [Hz],turn [deg]\n{_SECOND}[End]\n",
}
