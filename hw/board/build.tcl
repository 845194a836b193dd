# Builds the bitstream: vivado -mode batch -source build.tcl -tclargs BOARD BUILD_FOLDER RTL_FILE...
# It has never been run in Vivado.

set rtl [lassign $argv board build]
set here [file dirname [file normalize [info script]]]
set parts {
    kv260  {xck26-sfvc784-2LV-c *:kv260_som:*}
    zcu104 {xczu7ev-ffvc1156-2-e *:zcu104:*}
}
if {![dict exists $parts $board]} {
    error "there is no board $board; use [join [dict keys $parts] { or }]"
}
lassign [dict get $parts $board] part board_pattern

create_project -force overfly $build/$board -part $part
set_property board_part [lindex [get_board_parts -latest_file_version $board_pattern] end] [current_project]
add_files -norecurse $rtl
update_compile_order -fileset sources_1

source $build/layout.tcl
source $here/design.tcl
create_bd_design overfly
add_processor
add_vcu
add_cores $cores $core_span $core_mhz
if {$board eq "kv260"} {
    add_fan
    add_files -fileset constrs_1 -norecurse $here/kv260.xdc
}
assign_bd_address
validate_bd_design
save_bd_design

add_files -norecurse [make_wrapper -top -files [get_files overfly.bd]]
set_property top overfly_wrapper [current_fileset]
launch_runs impl_1 -to_step write_bitstream -jobs 4
wait_on_run impl_1

# Vivado writes a bitstream even when it misses timing. Such a one gives wrong bytes now and then.
set run [get_runs impl_1]
if {[get_property PROGRESS $run] ne "100%"} {
    error "the implementation failed; see the logs in $build/$board/overfly.runs"
}
foreach slack {STATS.WNS STATS.WHS} {
    if {[get_property $slack $run] < 0} {
        error "the design misses timing ($slack is [get_property $slack $run] ns); lower RATED_MHZ in layout.py"
    }
}
file copy -force $build/$board/overfly.runs/impl_1/overfly_wrapper.bit $build/overfly.bit
file copy -force $build/$board/overfly.gen/sources_1/bd/overfly/hw_handoff/overfly.hwh $build/overfly.hwh
