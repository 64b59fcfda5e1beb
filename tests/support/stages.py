"""What a hand can do to each simulated stage. A jog goes to 30 mm."""

HANDS = {
    "newport-esp301": {"key": [], "disable": ["1MF"], "stop": ["1ST"], "jog": ["1PA30"]},
    "newport-smc100": {"key": [], "disable": ["1MM0"], "stop": ["1ST"], "jog": ["1PA30"]},
    "newport-dl": {"key": [], "disable": ["MM0"], "stop": ["ST"], "jog": ["PA30"]},
    "pi-c863": {"key": [], "disable": ["SVO 1 0"], "stop": ["HLT 1"], "jog": ["MOV 1 30"]},
    "thorlabs-odl220": {
        "key": [],
        "disable": ["10 02 01 02 21 01"],
        "stop": ["65 04 01 02 21 01"],
        "jog": ["53 04 06 00 A1 01 01 00 C0 27 09 00"],
    },
}


def enabled(simulator):
    """Whether any of its motors is on."""
    if hasattr(simulator, "carriages"):
        return any(carriage.enabled for carriage in simulator.carriages.values())
    return any(motor.powered for motor in simulator._motors.values())
