set_property -dict {PACKAGE_PIN A12 IOSTANDARD LVCMOS33} [get_ports fan_en_b*]
