import type { RouteOptions } from 'fastify'

export const isSocketRoute = (route: RouteOptions): boolean => Boolean(route.websocket) || route.wsHandler !== undefined

export const nameOf = ({ method, url }: RouteOptions): string => `${String(method)} ${url}`

export const namesPolicy = (route: RouteOptions): boolean => Object.prototype.propertyIsEnumerable.call(route, 'policy')

export const mayNeedGuard = (route: RouteOptions): boolean => namesPolicy(route) || isSocketRoute(route)

/** Where a route has what looks like a policy, in a place where it would protect nothing. */
export function misplacedPolicy (route: RouteOptions): string | undefined {
  const { config } = route
  if (namesPolicy(route)) return undefined
  if ('policies' in route) return 'policies'
  return 'policy' in Object(config) ? 'config.policy' : 'policy' in Object(config?.wsAuth) ? 'config.wsAuth.policy' : undefined
}

/** Has the option hold `convert(value)`, for its value now and for each that a later `onRoute` hook assigns. */
export function onEachValue (route: RouteOptions, option: string, convert: (value: unknown) => unknown, onRead?: () => void): void {
  const isGiven = Object.hasOwn(route, option)
  let value = isGiven ? convert(Reflect.get(route, option)) : undefined
  Object.defineProperty(route, option, {
    configurable: true,
    enumerable: isGiven,
    get () {
      onRead?.()
      return value
    },
    set (assigned: unknown) {
      value = convert(assigned)
      Object.defineProperty(route, option, { enumerable: true })
    }
  })
}
