# The block design: the processor, the video encoder (VCU) and the three cores.
# The VCU's clocks and ports follow AMD's KV260 platforms. overfly.dts repeats its address, interrupt and reset.

proc add_ip {type name args} {
    set cell [create_bd_cell -type ip -vlnv xilinx.com:ip:$type $name]
    foreach {key value} $args {
        set_property CONFIG.$key $value $cell
    }
    return $cell
}

proc wire {driver args} {
    foreach pin $args {
        connect_bd_net [get_bd_pins $driver] [get_bd_pins $pin]
    }
}

# Gives the pin of a reset that is released in step with this clock.
proc add_reset {name clock} {
    add_ip proc_sys_reset $name
    wire $clock $name/slowest_sync_clk
    wire ps/pl_resetn0 $name/ext_reset_in
    return $name/peripheral_aresetn
}

proc add_switch {name clock reset masters slaves} {
    add_ip smartconnect $name NUM_SI [llength $masters] NUM_MI [llength $slaves]
    wire $clock $name/aclk
    wire $reset $name/aresetn
    foreach side {S M} buses [list $masters $slaves] {
        set index -1
        foreach bus $buses {
            set port [format %s/%s%02d_AXI $name $side [incr index]]
            connect_bd_intf_net [get_bd_intf_pins $bus] [get_bd_intf_pins $port]
        }
    }
}

proc map_registers {cell address span} {
    set segment [get_bd_addr_segs -of_objects [get_bd_intf_pins $cell]]
    assign_bd_address -target_address_space [get_bd_addr_spaces ps/Data] -offset $address -range $span $segment
}

proc configure_processor {args} {
    set settings {}
    foreach {key value} $args {
        lappend settings CONFIG.PSU__$key $value
    }
    set_property -dict $settings [get_bd_cells ps]
}

proc add_processor {} {
    set ps [add_ip zynq_ultra_ps_e ps]
    apply_bd_automation -rule xilinx.com:bd_rule:zynq_ultra_ps_e -config {apply_board_preset 1} $ps
    configure_processor USE__M_AXI_GP1 0 USE__IRQ0 0
}

proc add_vcu {} {
    configure_processor FPGA_PL0_ENABLE 1 CRL_APB__PL0_REF_CTRL__FREQMHZ 100 \
        USE__M_AXI_GP2 1 USE__S_AXI_GP0 1 USE__S_AXI_GP6 1 USE__IRQ1 1 \
        GPIO_EMIO__PERIPHERAL__ENABLE 1 GPIO_EMIO__PERIPHERAL__IO 1

    add_ip clk_wiz vcu_clocks USE_RESET false CLKOUT2_USED true CLKOUT3_USED true \
        CLKOUT1_REQUESTED_OUT_FREQ 300 CLKOUT2_REQUESTED_OUT_FREQ 100 CLKOUT3_REQUESTED_OUT_FREQ 50
    wire ps/pl_clk0 vcu_clocks/clk_in1
    set fast vcu_clocks/clk_out1
    set slow vcu_clocks/clk_out2
    set fast_reset [add_reset vcu_fast_reset $fast]
    set slow_reset [add_reset vcu_slow_reset $slow]
    wire vcu_clocks/locked vcu_fast_reset/dcm_locked vcu_slow_reset/dcm_locked

    # One 8-bit 4:2:0 stream of up to 4K at 30 frames/s. Overfly does not use the decoder.
    add_ip vcu vcu ENABLE_DECODER false ENC_COLOR_DEPTH 0 ENC_COLOR_FORMAT 0 ENC_FRAME_SIZE 4 ENC_FPS 1
    wire vcu_clocks/clk_out3 vcu/pll_ref_clk
    wire $slow vcu/s_axi_lite_aclk ps/maxihpm0_lpd_aclk
    wire $fast vcu/m_axi_enc_aclk vcu/m_axi_mcu_aclk ps/saxihpc0_fpd_aclk ps/saxi_lpd_aclk
    wire ps/emio_gpio_o vcu/vcu_resetn
    wire vcu/vcu_host_interrupt ps/pl_ps_irq1

    add_switch vcu_control $slow $slow_reset ps/M_AXI_HPM0_LPD vcu/S_AXI_LITE
    add_switch vcu_pictures $fast $fast_reset {vcu/M_AXI_ENC0 vcu/M_AXI_ENC1} ps/S_AXI_HPC0_FPD
    add_switch vcu_firmware $fast $fast_reset vcu/M_AXI_MCU ps/S_AXI_LPD
    map_registers vcu/S_AXI_LITE 0x80100000 1M
}

# The cores have a clock of their own, which the power governor may slow while the VCU runs on.
proc add_cores {cores span mhz} {
    configure_processor FPGA_PL1_ENABLE 1 CRL_APB__PL1_REF_CTRL__SRCSEL IOPLL CRL_APB__PL1_REF_CTRL__FREQMHZ $mhz \
        USE__M_AXI_GP0 1 USE__S_AXI_GP3 1 USE__S_AXI_GP5 1 SAXIGP3__DATA_WIDTH 128 SAXIGP5__DATA_WIDTH 128
    set clock ps/pl_clk1
    set reset [add_reset core_reset $clock]
    wire $clock ps/maxihpm0_fpd_aclk ps/saxihp1_fpd_aclk ps/saxihp3_fpd_aclk

    foreach {name kernel address} $cores {
        set_property CONFIG.KERNEL $kernel [create_bd_cell -type module -reference overfly_core $name]
        wire $clock $name/aclk
        wire $reset $name/aresetn
        lappend controls $name/s_axi
    }
    add_switch core_control $clock $reset ps/M_AXI_HPM0_FPD $controls
    add_switch warp_memory $clock $reset warp/m_axi ps/S_AXI_HP1_FPD
    add_switch shared_memory $clock $reset {lenet/m_axi match/m_axi} ps/S_AXI_HP3_FPD
    foreach {name kernel address} $cores {
        map_registers $name/s_axi $address $span
    }
}

# The KV260's fan is wired to the programmable logic, so each bitstream has to pass its PWM on.
proc add_fan {} {
    configure_processor TTC0__WAVEOUT__ENABLE 1 TTC0__WAVEOUT__IO EMIO
    add_ip xlslice fan_pwm DIN_WIDTH 3 DIN_FROM 2 DIN_TO 2
    wire ps/emio_ttc0_wave_o fan_pwm/Din
    connect_bd_net [get_bd_pins fan_pwm/Dout] [create_bd_port -dir O -from 0 -to 0 fan_en_b]
}
