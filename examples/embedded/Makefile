PYTHON ?= python
FLAGS := -std=c99 -O2 -Wall -Wextra -Werror -Ibuild
SOURCES := main.c build/*.c build/daqp/*.c

m7: CPU := -mcpu=cortex-m7 -mfpu=fpv5-d16
m7: BOARD := mps2-an500
m4: CPU := -mcpu=cortex-m4 -mfpu=fpv4-sp-d16
m4: BOARD := mps2-an386

.PHONY: host m7 m4

host: build/mpc.h
	$(CC) $(FLAGS) $(SOURCES) board_host.c -lm -o build/host
	build/host

# With -icount, an instruction takes one nanosecond of QEMU's time.
m7 m4: build/mpc.h
	arm-none-eabi-gcc $(FLAGS) $(CPU) -mthumb -mfloat-abi=hard -ffunction-sections -fdata-sections \
	  $(SOURCES) board_cortex_m.c -T cortex_m.ld -nostartfiles --specs=rdimon.specs \
	  -Wl,--gc-sections -lm -o build/$@.elf
	arm-none-eabi-size build/$@.elf
	qemu-system-arm -machine $(BOARD) -display none -nic none -semihosting -icount shift=0 \
	  -kernel build/$@.elf

# MODEL=model.npz skips the identification.
build/mpc.h:
	$(PYTHON) export.py $(MODEL)
