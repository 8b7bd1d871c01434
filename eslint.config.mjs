// The page's scripts run in browsers as they are, so no tool is needed to build them.

import { createRequire } from "node:module";
import { argv } from "node:process";
import { realpathSync } from "node:fs";

// The project has no node_modules, so the rules come from the ESLint that is running.
const { builtinRules } = createRequire(realpathSync(argv[1]))("../lib/unsupported-api.js");

const recommended = [...builtinRules].filter(([, rule]) => rule.meta.docs.recommended);
const browser = "AbortSignal Response TransformStream URL URLSearchParams addEventListener document fetch getSelection history location navigator setInterval setTimeout";

export default [
  { ignores: ["target"] },
  {
    languageOptions: { globals: Object.fromEntries(browser.split(" ").map((name) => [name, "readonly"])) },
    rules: { ...Object.fromEntries(recommended.map(([name]) => [name, "error"])), eqeqeq: "error", "prefer-const": "error" },
  },
];
