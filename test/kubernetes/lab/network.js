// The lab's addresses. They exist only inside its own network namespaces, which have no link to the machine's.
export const HUB = '10.77.0.1';
export const SERVICES = '10.79.0.0/24';
export const API_SERVICE = '10.79.0.1';
export const nodeAddress = (number) => `10.77.0.${10 + number}`;
export const podRange = (number) => `10.78.${number}.0/24`;
