/* As much memory as a mid-range microcontroller has, so that the link fails if it does not fit. */
MEMORY {
  FLASH (rx) : ORIGIN = 0, LENGTH = 512K
  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 384K
}
ENTRY(reset)
SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > FLASH
  .ARM.exidx : { *(.ARM.exidx*) } > FLASH
  .data : ALIGN(8) { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
  data_image = LOADADDR(.data);
  .bss : ALIGN(8) { bss_start = .; *(.bss* COMMON) bss_end = .; } > RAM
  end = ALIGN(8); /* of what is static; printf's heap follows */
  stack_top = ORIGIN(RAM) + LENGTH(RAM);
  stack_bottom = stack_top - 32K;
  ASSERT(end + 8K <= stack_bottom, "there is no room for the stack")
}
