// Loads every subpath with `require` and with `import`, and throws unless both give the very same values.
const assert = require('node:assert/strict')
const { name, exports: subpaths } = require('fastify-ws-auth/package.json')

async function main () {
  for (const peer of ['ioredis', 'pg']) assert.throws(() => require.resolve(peer), { code: 'MODULE_NOT_FOUND' })
  assert.equal(require(name), (await import(name)).default)
  assert.equal(typeof require(name), 'function')

  for (const subpath of Object.keys(subpaths).filter((subpath) => subpath !== './package.json')) {
    const specifier = name + subpath.slice(1)
    if (subpath === './react') {
      // Its peer is optional, and is all that it lacks.
      assert.throws(() => require(specifier), { code: 'ERR_MODULE_NOT_FOUND', message: /package 'react'/ })
      console.log(subpath)
      continue
    }
    const required = require(specifier)
    const imported = Object.entries(await import(specifier))
    assert.notEqual(imported.length, 0)
    for (const [key, value] of imported) assert.equal(required[key], value, `${key} of ${specifier}`)
    console.log(subpath)
  }
}

main()
