# Stands in for Vivado: it runs the build script, prints each Vivado command, and leaves files where Vivado would.
# That finds mistakes in the Tcl and the Makefile. It cannot tell whether Vivado accepts the design.

proc unknown {args} {
    puts $args
    return [lindex $args end]
}

proc create_project {force name folder args} {
    puts "create_project $args"
    foreach file {runs/impl_1/overfly_wrapper.bit gen/sources_1/bd/overfly/hw_handoff/overfly.hwh} {
        file mkdir [file dirname $folder/$name.$file]
        close [open $folder/$name.$file w]
    }
}

proc get_property {name object} {
    return [dict get [list PROGRESS 100% STATS.WNS $::env(SLACK) STATS.WHS 0.01] $name]
}

set script [lindex $argv [lsearch $argv -source]+1]
set argv [lrange $argv [lsearch $argv -tclargs]+1 end]
source $script
