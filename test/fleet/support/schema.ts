/** Builds the configuration's JSON Schema from the library's field definitions. */
import { generalFields, limitFields, sourceFields, urlFields } from "../../../lib/fleet/config/fields.ts";

const propertiesOf = (fields) =>
  Object.fromEntries(Object.entries(fields).map(([key, { schema }]) => [key, schema]));
const objectOf = (properties) => ({
  type: "object",
  properties,
  patternProperties: { "^x-": {} },
  additionalProperties: false,
});
const url = { description: "An organisation, user, group, project or repository.", type: "string" };

/** What docs/packvault.schema.json must hold. */
export const schema = {
  $schema: "http://json-schema.org/draft-07/schema#",
  title: "packvault configuration",
  ...objectOf({
    $schema: { type: "string" },
    sources: {
      description: "What to archive.",
      type: "array",
      items: { anyOf: [url, { ...objectOf({ url, ...propertiesOf(sourceFields) }), required: ["url"] }] },
    },
    defaults: {
      description: "Settings for every source that does not give its own.",
      ...objectOf(
        Object.fromEntries(
          Object.keys(sourceFields).map((key) => [
            key,
            { $ref: `#/properties/sources/items/anyOf/1/properties/${key}` },
          ]),
        ),
      ),
    },
    ...propertiesOf({ ...generalFields, ...urlFields }),
    limits: { description: "Bounds on outside input.", ...objectOf(propertiesOf(limitFields)) },
  }),
};
