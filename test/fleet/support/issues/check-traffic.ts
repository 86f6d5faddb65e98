/**
 * Checks what packvault sent to a stand-in, and what that answered, against a forge's OpenAPI 3 description.
 * docs/testing.md has the commands.
 *
 *     node infra/run.mjs test/fleet/support/issues/check-traffic.ts <github|gitlab> <description> <traffic>
 */
import { readFileSync } from "node:fs";
import { parse } from "yaml";

const [kind, descriptionPath, trafficPath] = process.argv.slice(2);
const text = readFileSync(descriptionPath, "utf8");
const description = descriptionPath.endsWith(".json") ? JSON.parse(text) : parse(text);
const withoutRoot = (path: string) => path.replace(/^\/api\/(v\d|uploads)/, "");
const resolve = (node) =>
  node?.$ref
    ? resolve(
        node.$ref
          .split("/")
          .slice(1)
          .reduce((at, key) => at[key], description),
      )
    : node;

/**
 * Where GitHub departs from its own schemas: it refuses `contexts` beside `checks`, calls a broken upload "starter", and
 * gives null for a label without a description.
 */
const excused = /required_status_checks lacks contexts$|\.state is starter$|labels\[\]\.description is null$/;

/** Returns where JSON departs from a schema. A reply may lack fields, since a stand-in gives only some. */
function faultsOf(json, given, path: string, fields: Set<string>, isRequest: boolean): string[] {
  const schema = resolve(given);
  if (!schema) return [];
  if (json === null) return schema.nullable || kind === "gitlab" ? [] : [`${path} is null`];
  const choices = schema.oneOf ?? schema.anyOf;
  if (choices)
    return choices
      .map((each) => faultsOf(json, each, path, fields, isRequest))
      .sort((a, b) => a.length - b.length)[0];
  const type = Array.isArray(json) ? "array" : typeof json;
  if (schema.type && schema.type.replace("integer", "number") !== type)
    return [`${path} is not of type ${schema.type}`];
  if (schema.enum && !schema.enum.includes(json)) return [`${path} is ${json}`];
  if (type === "array")
    return json.flatMap((member) => faultsOf(member, schema.items, `${path}[]`, fields, isRequest));
  if (type !== "object") return [];
  const properties = Object.assign(
    {},
    schema.properties,
    ...(schema.allOf ?? []).map((each) => resolve(each).properties),
  );
  const absent = isRequest ? (schema.required ?? []).filter((name) => !(name in json)) : [];
  return [
    ...absent.map((name) => `${path} lacks ${name}`),
    ...Object.entries(json).flatMap(([name, value]) => {
      fields.add(`${path}.${name}`);
      return properties[name]
        ? faultsOf(value, properties[name], `${path}.${name}`, fields, isRequest)
        : `${path}.${name} is unknown`;
    }),
  ];
}

// A path with fewer parameters is the more exact one.
const templates = Object.keys(description.paths)
  .map((template) => ({
    template,
    pattern: new RegExp(`^${withoutRoot(template).replace(/\{[^}]+\}/g, "[^/]+")}$`),
  }))
  .sort((a, b) => a.template.split("{").length - b.template.split("{").length);
const [operations, sent, answered, faults] = [
  new Set(),
  new Set<string>(),
  new Set<string>(),
  new Set<string>(),
];

for (const line of readFileSync(trafficPath, "utf8").trim().split("\n")) {
  const { forge, method, path, body, status, reply } = JSON.parse(line);
  // To find out which forge a server is, packvault also asks the other forges' APIs.
  if (forge !== kind || !path.match(kind === "github" ? /^\/api\/(v3|uploads)/ : /^\/api\/v4/)) continue;
  const url = new URL(withoutRoot(path), "http://forge");
  const operationAt = ({ template }) => description.paths[template][method.toLowerCase()];
  const found = templates.find((each) => each.pattern.test(url.pathname) && operationAt(each));
  const name = `${method} ${found?.template ?? url.pathname}`;
  if (!found) {
    faults.add(`${name} is unknown`);
    continue;
  }
  operations.add(name);
  const { parameters = [], requestBody, responses } = operationAt(found);
  for (const [parameter, value] of url.searchParams) {
    const described = parameters.map(resolve).find((each) => each.name === parameter);
    sent.add(`${name}?${parameter}`);
    // `after` comes from GitHub's own links.
    if (parameter !== "after" && (!described || resolve(described.schema)?.enum?.includes(value) === false))
      faults.add(`${name} takes no ${parameter}=${value}`);
  }
  const schemaOf = (message) => resolve(message)?.content?.["application/json"]?.schema;
  if (status < 300 && !responses[status]) faults.add(`${name} never answers ${status}`);
  for (const fault of [
    ...(body ? faultsOf(body, schemaOf(requestBody), `${name} request`, sent, true) : []),
    ...(reply && status < 300
      ? faultsOf(reply, schemaOf(responses[status]), `${name} reply`, answered, false)
      : []),
  ])
    if (!excused.test(fault)) faults.add(fault);
}

console.log([...faults].sort().join("\n"));
console.log(
  `${operations.size} operations, ${sent.size} parameters and fields sent, ${answered.size} fields answered, ${faults.size} mismatches`,
);
process.exitCode = faults.size > 0 || operations.size === 0 ? 1 : 0;
