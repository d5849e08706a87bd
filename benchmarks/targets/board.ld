/* The board has more, but a program that needs over 1 MB of flash or 256 kB of RAM fails here. */
MEMORY {
  flash (rx) : ORIGIN = 0x00000000, LENGTH = 1000000
  ram (rw) : ORIGIN = 0x20000000, LENGTH = 256000
}
ENTRY(reset)
SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > flash
  .ARM.exidx : { *(.ARM.exidx*) } > flash
  .data : ALIGN(8) { data_start = .; *(.data*) . = ALIGN(8); } > ram AT > flash
  .bss : { bss_start = .; *(.bss* COMMON) . = ALIGN(8); end = .; } > ram
  data_in_flash = LOADADDR(.data);
  stack_top = ORIGIN(ram) + LENGTH(ram);
}
