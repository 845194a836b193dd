"""Writes `layout` out for the RTL, for Vivado and for the simulator: python -m onboard.kernels.fpga.generate DIR"""

from __future__ import annotations

import sys
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from onboard.kernels.fpga import layout, lenet_program
from onboard.kernels.fpga.layout import CORES, Control, Register, Status, core_address
from onboard.kernels.match import MAX_RADIUS
from onboard.kernels.warp import TAP_BITS

HW = Path(__file__).resolve().parents[2] / "hw"
_NOTICE = "Generated from onboard/kernels/fpga/layout.py."
_BUS = "xilinx.com:interface:aximm:1.0"


def _package() -> str:
    numbers = {
        "ID_BASE": layout.ID_BASE,
        "VERSION": layout.VERSION,
        **{f"KERNEL_{core.upper()}": index for index, core in enumerate(CORES)},
        **{f"CONTROL_{flag.name}": flag.bit_length() - 1 for flag in Control},
        **{f"STATUS_{flag.name}": flag.bit_length() - 1 for flag in Status},
        "LENET_LAYERS": len(lenet_program.MAPPINGS),
        "LENET_TAP_ROWS": lenet_program.TAP_ROWS,
        "LENET_BIAS_ROWS": lenet_program.BIAS_ROWS,
        "MATCH_MAX_RADIUS": MAX_RADIUS,
        "WARP_TAP_BITS": TAP_BITS,
    }
    lines = [f"localparam int {name} = {value};" for name, value in numbers.items()]
    lines += [f"localparam logic [11:0] REG_{register.name} = {register.value};" for register in Register]
    for descriptor in layout.DESCRIPTORS:
        fields = [f"  logic [{bits - 1}:0] {name};" for name, bits in reversed(descriptor.bits.items())]
        lines += ["typedef struct packed {", *fields, f"}} {descriptor.name}_t;"]
    return "\n".join([f"// {_NOTICE}", "package layout_pkg;", *(f"  {line}" for line in lines), "endpackage\n"])


def _tcl() -> str:
    cores = " ".join(f"{core} {index} {core_address(core):#x}" for index, core in enumerate(CORES))
    return f"# {_NOTICE}\nset cores {{{cores}}}\nset core_span {layout.CORE_SPAN}\nset core_mhz {layout.RATED_MHZ}\n"


def _module(modules: Element, name: str, vlnv: str, bus: str, role: str, **more: str) -> Element:
    module = SubElement(modules, "MODULE", more, INSTANCE=name, FULLNAME=f"/{name}", VLNV=vlnv)
    SubElement(SubElement(module, "BUSINTERFACES"), "BUSINTERFACE", NAME=bus, TYPE=role, VLNV=_BUS)
    return module


def _processor(modules: Element) -> None:
    vlnv = "xilinx.com:ip:zynq_ultra_ps_e:3.5"
    module = _module(modules, "ps", vlnv, "M_AXI_HPM0_FPD", "MASTER", MODTYPE="zynq_ultra_ps_e", IS_PL="FALSE")
    parameters, ranges = SubElement(module, "PARAMETERS"), SubElement(module, "MEMORYMAP")
    for clock in range(4):
        SubElement(parameters, "PARAMETER", NAME=f"PSU__FPGA_PL{clock}_ENABLE", VALUE="1")
        for name, value in (("DIVISOR0", "5"), ("DIVISOR1", "1"), ("SRCSEL", "IOPLL")):
            SubElement(parameters, "PARAMETER", NAME=f"PSU__CRL_APB__PL{clock}_REF_CTRL__{name}", VALUE=value)
    for core in CORES:
        span = {"BASEVALUE": hex(core_address(core)), "HIGHVALUE": hex(core_address(core) + layout.CORE_SPAN - 1)}
        buses = {"MASTERBUSINTERFACE": "M_AXI_HPM0_FPD", "SLAVEBUSINTERFACE": "s_axi"}
        SubElement(ranges, "MEMRANGE", span | buses, INSTANCE=core, MEMTYPE="REGISTER")


def _core(modules: Element, core: str) -> None:
    blocks = SubElement(_module(modules, core, layout.CORE_TYPE, "s_axi", "SLAVE"), "ADDRESSBLOCKS")
    registers = SubElement(SubElement(blocks, "ADDRESSBLOCK", INTERFACE="s_axi", USAGE="register"), "REGISTERS")
    for register in Register:
        entry = SubElement(registers, "REGISTER", NAME=register.name)
        SubElement(entry, "PROPERTY", NAME="ADDRESS_OFFSET", VALUE=str(register.value))
        SubElement(entry, "PROPERTY", NAME="SIZE", VALUE="32")


def hardware_handoff() -> str:
    """The part of Vivado's `.hwh` that pynq reads."""
    system = Element("EDKSYSTEM")
    SubElement(system, "SYSTEMINFO", NAME="overfly")
    SubElement(system, "EXTERNALPORTS")
    modules = SubElement(system, "MODULES")
    _processor(modules)
    for core in CORES:
        _core(modules, core)
    return tostring(system, "unicode")


def generated_files() -> dict[str, str]:
    return {"layout_pkg.sv": _package(), "layout.tcl": _tcl()}


def written_rtl() -> list[Path]:
    """The RTL under `hw`, with the packages first."""
    return sorted((HW / "rtl").rglob("*.*v"), key=lambda path: (not path.stem.endswith("_pkg"), path))


def write_sources(folder: Path) -> list[Path]:
    """Writes the generated files, and gives all of the RTL in the order in which a compiler needs it."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in generated_files().items():
        (folder / name).write_text(text)
    return [folder / "layout_pkg.sv", *written_rtl()]


if __name__ == "__main__":
    write_sources(Path(sys.argv[1]))
