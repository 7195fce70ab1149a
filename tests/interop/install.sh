#!/bin/sh
# Installs node-opcua and builds the libmodbus server, both inside the folder that is given.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1"
cd "$1"
[ -d node_modules/node-opcua ] || npm install --prefix . --silent --no-audit --no-fund node-opcua@2
if pkg-config --exists libmodbus 2>/dev/null; then
  flags=$(pkg-config --cflags --libs libmodbus)
else # on Debian and Ubuntu, without root
  if [ ! -d libmodbus ]; then
    apt-get download -qq libmodbus5 libmodbus-dev
    for package in libmodbus*.deb; do dpkg -x "$package" libmodbus; done
  fi
  library=$(dirname "$(find "$PWD/libmodbus" -name libmodbus.so)")
  flags="-Ilibmodbus/usr/include/modbus -L$library -Wl,-rpath,$library -lmodbus"
fi
cc -Wall -Werror -o modbus_server "$here/modbus_server.c" $flags
