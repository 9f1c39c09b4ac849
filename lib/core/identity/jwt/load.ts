import fastifyJwt, { type JWT } from '@fastify/jwt'
import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { WsAuthOptions } from '../../../../types/options.js'
import { expectOption } from '../../../support/expect.js'
import { type KeySource, LocalJwt } from '../local-jwt.js'
import { keyBehind } from './key-watch.js'
import { checkAppsKey, isKeyFunction, KeyCheck, withCheckedKeys } from './keys.js'
import { checkJwtOptions, checkVerifyOptions, needsNoRequest } from './options.js'

function readKeySource (jwt: JWT, isAppsOwn: boolean, log: FastifyBaseLogger): KeySource {
  const { key: verifyKey, algorithms } = jwt.options.verify
  const key = verifyKey || keyBehind(jwt, 'verify')
  const option = `${isAppsOwn ? '@fastify/jwt: ' : 'jwt.'}${verifyKey ? 'verify.key' : 'secret'}`
  const check = new KeyCheck(option, algorithms, log)
  const refusesHmac = isAppsOwn && key === undefined && !algorithms?.length
  if (refusesHmac) {
    log.warn('fastify-ws-auth: cannot see whether the key of the app\'s @fastify/jwt is a public one, so HS tokens are refused; pass its options as "jwt", or set "verify.algorithms"')
  } else if (isAppsOwn && key !== undefined && !isKeyFunction(key)) {
    checkAppsKey(jwt, key, keyBehind(jwt, 'sign'), option)
    check.check(key)
  }
  return { key, check, refusesHmac, isUnchecked: isAppsOwn && isKeyFunction(key) }
}

/** Registers @fastify/jwt, or finds the app's. */
export async function loadLocalJwt (app: FastifyInstance, { jwt, jwtNamespace }: WsAuthOptions): Promise<LocalJwt | undefined> {
  const instanceOf = (namespace: string | undefined): JWT | undefined => {
    const found = namespace === undefined ? app.jwt : (app.jwt as unknown as Record<string, JWT> | undefined)?.[namespace]
    return typeof found?.verify === 'function' ? found : undefined
  }
  const namespace = jwtNamespace ?? jwt?.namespace

  if (jwt !== undefined) {
    checkJwtOptions(jwt)
    expectOption(instanceOf(namespace) === undefined, 'jwt', 'be left out, since the app has registered @fastify/jwt itself')
    await app.register(fastifyJwt, { ...withCheckedKeys(jwt, app.log), namespace })
  }

  const instance = instanceOf(namespace)
  if (instance === undefined) {
    expectOption(namespace === undefined, 'jwtNamespace', 'name an @fastify/jwt instance that was registered before this plugin')
    return undefined
  }
  const method = namespace === undefined ? 'jwtVerify' : jwt?.jwtVerify ?? `${namespace}JwtVerify`
  expectOption(app.hasRequestDecorator(method), 'jwtNamespace', `name an instance that keeps the method name request.${method}; or pass its options as "jwt"`)
  checkVerifyOptions(instance.options.verify)
  return new LocalJwt(instance, method, needsNoRequest(jwt), readKeySource(instance, jwt === undefined, app.log))
}
