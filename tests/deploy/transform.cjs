// Runs a panel's transformations over query rows with Grafana's own code. JSON in, JSON out.
const { JSDOM } = require("jsdom");

const { window } = new JSDOM("", { url: "http://localhost/" });
Object.assign(globalThis, { window, document: window.document });
const grafana = require("@grafana/data");

const byId = new Map(Object.values(grafana.standardTransformers).map((own) => [own.id, own]));
grafana.standardTransformersRegistry.setInit(() =>
  [...byId.values()].map((own) => ({ id: own.id, name: own.name, transformation: own })));

const { rows, transformations } = JSON.parse(require("fs").readFileSync(0, "utf8"));
const fields = [...new Set(rows.flatMap(Object.keys))].map((name) => ({
  name,
  type: name === "Value" ? "number" : "string",
  values: rows.map((row) => row[name]),
}));
grafana.transformDataFrame(transformations, [grafana.toDataFrame({ fields })]).subscribe(([frame]) => {
  const named = frame.fields.map((field) => [grafana.getFieldDisplayName(field, frame), field]);
  console.log(JSON.stringify(Object.fromEntries(named.map(([name, { type, values }]) => [name, { type, values }]))));
});
