// An oven behind node-opcua, on 127.0.0.1. Its temperature moves on at each heartbeat.
// Arguments: the port, and a folder for the certificates.
const ua = require("node-opcua");
const [port, folder] = process.argv.slice(2);

const tags = {
  request: ["Boolean", false], active: ["Boolean", false], heartbeat: ["Int16", 0],
  Temp: ["Float", 47], "Temp.soft_min": ["Double", 45], Outside: ["Int32", 20],
  Fan: ["Float", 0.3], "Fan.write": ["Float", 0.3], "Fan.remote": ["Boolean", true],
  Heat: ["Double", 60], "Heat.write": ["Float", 60], "Heat.advice": ["Float", 60],
  "Heat.min": ["Float", 0], "Heat.max": ["Float", 80],
};

async function main() {
  const store = (name) =>
    new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}`, automaticallyAcceptUnknownCertificate: true });
  const server = new ua.OPCUAServer({
    host: "127.0.0.1", hostname: "127.0.0.1", port: Number(port),
    serverCertificateManager: store("pki"), userCertificateManager: store("users"),
    userManager: { isValidUser: (user, password) => user === "mpc" && password === "s3cret" },
  });
  await server.initialize();
  const space = server.engine.addressSpace, namespace = space.registerNamespace("urn:oven"), nodes = {};
  const get = (name) => nodes[name].readValue().value.value;
  const set = (name, value, status) => nodes[name].setValueFromSource({ dataType: tags[name][0], value }, status);
  for (const [name, [dataType, value]] of Object.entries(tags)) {
    nodes[name] = namespace.addVariable({ organizedBy: space.rootFolder.objects, browseName: name, nodeId: `s=${name}`, dataType });
    if (["Temp", "Heat", "Fan", "Outside"].includes(name)) space.installHistoricalDataNode(nodes[name]);
    set(name, value);
  }
  let broken = false, temperature = 47;
  nodes.heartbeat.on("value_changed", () => {
    if (get("active")) for (const name of ["Heat", "Fan"]) set(name, get(`${name}.write`));
    temperature = 0.8 * temperature + 0.2 * (20 + 0.5 * get("Heat") - 10 * get("Fan"));
    set("Temp", temperature, broken ? ua.StatusCodes.UncertainSensorNotAccurate : ua.StatusCodes.Good);
  });
  await server.start();
  console.log(`ready ${server.certificateFile}`);
  require("readline").createInterface({ input: process.stdin }).on("close", () => process.exit()).on("line", (line) => {
    if (line === "engage" || line === "release") set("request", line === "engage");
    else broken = line === "break Temp";
    console.log("done");
  });
}

main();
