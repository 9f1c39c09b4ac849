import neostandard from 'neostandard'
import { layers } from './scripts/layers.js'

/** A line that only opens a test. Its title stays in one piece, so that a search for a failed test finds it. */
const TEST_TITLE =
  /^\s*(await )?(t\.)?test(On\w+)?\((t, )?(['"`]).*\5, (\{[^{}]*\}, |\w+, )?(async )?\((t(, \w+)?)?\) => \{$/

const tapCall = (names) => `CallExpression[callee.object.name="t"][callee.property.name=/^(${names})$/]`

/** These compare with `==`, so `0` passes for `false` and `'1'` for `1`. */
const LOOSE_COMPARISONS = [
  { selector: tapCall('same|notSame'), message: 'Use t.strictSame or t.strictNotSame.' },
  { selector: tapCall('has|notHas'), message: 'Use t.hasStrict or t.notHasStrict.' },
  { selector: tapCall('matchOnly|resolveMatch'), message: 'Use t.matchOnlyStrict or t.matchStrict.' },
  {
    selector: `${tapCall('match')}:not([arguments.1.regex]):not([arguments.1.callee.name="RegExp"])`,
    message: 'Use t.matchStrict, unless the pattern is a regular expression.'
  },
  { selector: 'ImportDeclaration[source.value=/^(node:)?assert$/]', message: 'Import node:assert/strict.' }
]

export default [
  ...neostandard({ ts: true, ignores: ['**/dist', '.tap', '.cache'] }),
  { rules: { 'no-restricted-syntax': ['error', ...LOOSE_COMPARISONS] } },
  {
    // scripts/test-worker.js gives each file its own tests through the default export.
    files: ['test/**/*.test.js'],
    rules: { 'no-restricted-imports': ['error', { paths: [{ name: 'tap', allowImportNames: ['default'] }] }] }
  },
  {
    // What was recorded from a release is never edited.
    ignores: ['test/released/fixtures/**', 'test/released/types/**'],
    rules: {
      '@stylistic/max-len': [
        'error',
        { code: 120, ignoreUrls: true, ignoreRegExpLiterals: true, ignorePattern: TEST_TITLE.source }
      ]
    }
  },
  {
    files: ['lib/**/*.ts', 'types/**/*.ts'],
    plugins: { layers },
    rules: { 'layers/direction': 'error', 'layers/no-circle': 'error', 'layers/names': 'error' }
  }
]
