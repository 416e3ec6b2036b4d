// The events that API Gateway sends to a Lambda function, in both payload formats.

const SOURCE = '203.0.113.7'
let requests = 0

function headersFor(given) {
  const id = `${++requests}`.padStart(8, '0')
  return {
    Accept: '*/*',
    'Accept-Encoding': 'gzip, deflate, br',
    Host: 'abc123.execute-api.eu-west-1.amazonaws.com',
    'User-Agent': 'curl/8.5.0',
    'X-Amzn-Trace-Id': `Root=1-${id}-${id.repeat(3)}`,
    'X-Forwarded-For': SOURCE,
    'X-Forwarded-Port': '443',
    'X-Forwarded-Proto': 'https',
    ...given,
  }
}

const contextFor = () => ({ accountId: '123456789012', apiId: 'abc123', requestId: `r${requests}` })
const mapped = (object, change) => Object.fromEntries(Object.entries(object).map(change))

export const EVENTS = {
  'a REST API'(method, url, { headers: given, body = null } = {}) {
    const [path, search] = url.split('?')
    const headers = headersFor(given)
    const query = search ? Object.fromEntries(new URLSearchParams(search)) : null
    const listed = ([name, value]) => [name, [value]]
    return {
      resource: '/{proxy+}',
      path,
      httpMethod: method,
      headers,
      multiValueHeaders: mapped(headers, listed),
      queryStringParameters: query,
      multiValueQueryStringParameters: query && mapped(query, listed),
      pathParameters: { proxy: path.slice(1) },
      stageVariables: null,
      requestContext: {
        ...contextFor(),
        stage: 'prod',
        resourcePath: '/{proxy+}',
        httpMethod: method,
        path: `/prod${path}`,
        identity: { sourceIp: SOURCE },
      },
      body,
      isBase64Encoded: false,
    }
  },

  'an HTTP API'(method, url, { headers: given, body } = {}) {
    const [path, search = ''] = url.split('?')
    const lowered = ([name, value]) => [name.toLowerCase(), value]
    const { cookie, ...headers } = mapped(headersFor(given), lowered)
    return {
      version: '2.0',
      routeKey: '$default',
      rawPath: path,
      rawQueryString: search,
      ...(cookie && { cookies: cookie.split('; ') }),
      headers: { ...headers, 'content-length': `${Buffer.byteLength(body ?? '')}` },
      ...(search && { queryStringParameters: Object.fromEntries(new URLSearchParams(search)) }),
      requestContext: {
        ...contextFor(),
        stage: '$default',
        routeKey: '$default',
        http: { method, path, protocol: 'HTTP/1.1', sourceIp: SOURCE, userAgent: 'curl/8.5.0' },
      },
      ...(body && { body: Buffer.from(body).toString('base64') }),
      isBase64Encoded: Boolean(body),
    }
  },
}
