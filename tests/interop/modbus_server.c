/* An oven behind libmodbus, on 127.0.0.1. Its temperature moves on at each heartbeat.
   The argument is the port. */
#include <modbus.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { REQUEST, ACTIVE };                                  /* coils */
enum { BEAT, HEAT_WRITE, FAN_WRITE = 2, HOLDING = 4 };     /* holding registers */
enum { HEAT, OUTSIDE, FAN = 2, TEMP = 4, KNOWN = 6, INPUT = 8 }; /* input registers */

static void put(uint16_t *registers, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    registers[0] = bits >> 16;
    registers[1] = bits & 0xFFFF;
}

static float get(const uint16_t *registers) {
    uint32_t bits = (uint32_t)registers[0] << 16 | registers[1];
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

int main(int argc, char **argv) {
    modbus_t *server = modbus_new_tcp("127.0.0.1", argc > 1 ? atoi(argv[1]) : 0);
    modbus_mapping_t *map = modbus_mapping_new(2, 1, HOLDING, INPUT);
    uint16_t *held = map->tab_registers, *shown = map->tab_input_registers, beat = 0;
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int listener = modbus_tcp_listen(server, 1), length;

    map->tab_input_bits[0] = 1;
    shown[HEAT] = 600; /* tenths */
    shown[OUTSIDE] = (uint16_t)-30; /* 50 below its value */
    shown[KNOWN] = 0xE979; /* 123.456, with the low word first */
    shown[KNOWN + 1] = 0x42F6;
    put(shown + FAN, 0.3f);
    put(shown + TEMP, 47);
    puts("ready");
    fflush(stdout);
    while (modbus_tcp_accept(server, &listener) >= 0) {
        while ((length = modbus_receive(server, request)) > 0) {
            modbus_reply(server, request, length, map);
            if (held[BEAT] == beat) continue;
            beat = held[BEAT];
            map->tab_bits[REQUEST] = beat >= 2; /* the operator engages after two cycles */
            if (map->tab_bits[ACTIVE]) {
                shown[HEAT] = held[HEAT_WRITE];
                put(shown + FAN, get(held + FAN_WRITE));
            }
            float rest = 20 + 0.05f * shown[HEAT] - 10 * get(shown + FAN);
            put(shown + TEMP, 0.8f * get(shown + TEMP) + 0.2f * rest);
        }
        modbus_close(server);
    }
    return 1;
}
