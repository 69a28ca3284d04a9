"""Print pip constraints that hold each requirement in setup.cfg at the lowest version that it allows."""

import configparser
import re
import sys

# Any other form could hide a bound from this script, which would then go untested.
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(>=(?P<lowest>[\d.]+))?(,<[\d.]+)?")

setup = configparser.ConfigParser()
setup.read(sys.argv[1], encoding="utf-8")
groups = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]

for line in sorted(set("\n".join(groups).split("\n")) - {""}):
    requirement = REQUIREMENT.fullmatch(line)
    if requirement is None:
        sys.exit(f"{sys.argv[1]}: cannot tell the lowest version of {line!r}; write it as name>=version")
    if requirement["lowest"]:
        print(f"{requirement['name']}=={requirement['lowest']}")
